import graphlib
import re
from collections import Counter
from pathlib import Path

import grimp

import napari_microprep as mp


def test_no_modules_import_each_other_at_run_time():
    graph = grimp.build_graph(
        "napari_microprep", exclude_type_checking_imports=True, cache_dir=None
    )
    imports = {name: graph.find_modules_directly_imported_by(name) for name in graph.modules}
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) == len(imports) > 100


def test_no_class_name_means_two_things():
    sources = (path.read_text("utf-8") for path in Path(mp.__file__).parent.rglob("*.py"))
    names = Counter(re.findall(r"(?m)^class (\w+)", "\n".join(sources)))
    assert [name for name, count in names.items() if count > 1] == []
