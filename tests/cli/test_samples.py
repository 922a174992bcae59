import napari_microprep as mp
from napari_microprep.cli.main import main


def test_it_writes_all_sets_and_replaces_nothing(tmp_path, capsys):
    folder = tmp_path / "new" / "samples"
    assert main(["samples", str(folder)]) == 0
    assert [len(list((folder / name).glob("*.tif"))) for name in ("ore", "ct")] == [12, 96]
    assert len(list((folder / "fields").iterdir())) == 6
    slide = folder / "slide.ome.tif"
    assert mp.read(slide).axes == "YXS"
    slide.write_text("the user's own")
    assert main(["samples", str(folder)]) == 1
    assert "exists already" in capsys.readouterr().err
    assert slide.read_text() == "the user's own"
