import numpy as np
import tifffile

import napari_microprep as mp
from napari_microprep.cli.main import main
from napari_microprep.engine.metadata import LabelClass


def info(capsys, *words):
    assert not main(["info", *map(str, words)])
    printed = capsys.readouterr()
    assert not printed.err
    return [" ".join(line.split()) for line in printed.out.splitlines()]


def test_it_lists_the_series_and_describes_the_chosen_one(tmp_path, capsys):
    with tifffile.TiffWriter(path := tmp_path / "a.ome.tif") as tiff:
        tiff.write(np.ones((4, 6), "u1"), metadata={"Name": "left"})
        fields = {
            "axes": "CYX",
            "Name": "right",
            "PhysicalSizeX": 2,
            "Channel": {"Name": ["a", "b"]},
        }
        tiff.write(np.ones((2, 4, 6), "u1"), metadata=fields)
    assert {"0: left, 4 x 6, described above", "1: right, 2 x 4 x 6"} <= {*info(capsys, path)}
    lines = info(capsys, path, "--series", "right")
    assert {"channels: a, b", "scale from: the OME metadata"} <= {*lines}


def test_it_names_labels_and_no_data_and_calls_a_guess_a_guess(tmp_path, capsys):
    options = {"resolution": (2e4, 2e4), "resolutionunit": "centimeter"}
    tifffile.imwrite(tmp_path / "a.tif", np.ones((4, 6), "u1"), **options)
    known = {
        "labels": True,
        "classes": [LabelClass(1, "quartz")],
        "nodata": 9,
        "position": {"X": 3},
    }
    mp.write(mp.read(tmp_path / "a.tif").replace(**known), tmp_path / "b.png")
    lines = info(capsys, tmp_path / "b.png")
    assert {"labels: 1 quartz", "no data: pixels of value 9", "position: X 3 µm"} <= {*lines}
    assert any(line.startswith("scale from: a guess") for line in lines)


def test_it_says_what_the_names_of_a_set_mean(tmp_path, capsys):
    for well, site, channel in np.ndindex(2, 2, 2):
        tifffile.imwrite(tmp_path / f"{'AB'[well]}01_{site}_{channel}.tif", np.ones((4, 6), "u1"))
    assert main(["info", str(tmp_path)])
    assert "--names" in capsys.readouterr().err
    lines = info(capsys, tmp_path, "--names", "{well}_{field}_{C}.tif")
    assert {"well: A01, B01", "field: 0, 1", "channels: C0, C1", "3: B01_1"} <= {*lines}
