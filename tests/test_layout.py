import graphlib

import grimp


def test_no_modules_import_each_other_at_run_time():
    graph = grimp.build_graph(
        "napari_microprep", exclude_type_checking_imports=True, cache_dir=None
    )
    imports = {name: graph.find_modules_directly_imported_by(name) for name in graph.modules}
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) == len(imports) > 100
