import numpy as np
from pytest import approx
from scipy import ndimage

from napari_microprep.cli.samples import FIELDS, write_fields
from tests.tutorials.user import numbers, spreadsheet


def true_counts(field):
    """All nuclei, and those whose marker is far above the camera's offset."""
    ids = np.unique(field.labels)[1:]
    return len(ids), np.sum(ndimage.mean(field.image[1], field.labels, ids) > 200)


def counts_in(folder, names):
    summary = spreadsheet(folder / "summary.csv")
    assert list(summary["image"][: len(names)]) == names
    return numbers(summary["count"][: len(names)])


def test_tutorial(user, tmp_path):
    fields, folder = write_fields(tmp_path), tmp_path / FIELDS
    names = list(fields)
    user.open_file(folder / names[0])
    user.open_widget("Objects")
    user.choose("Channel", "DAPI")
    user.type("Diameter", "18")
    user.press("Find objects")
    user.picture("nuclei")

    user.open_widget("Batch")
    user.press("Folder…", beside="Images", path=folder)
    user.press("Folder…", beside="Results", path=tmp_path / "all nuclei")
    user.press("Run")
    user.picture("batch")

    user.go_back_to("Objects")
    user.type("Conditions", "intensity_mean-1 > 200")
    user.press("Find objects")
    user.picture("positive")
    user.go_back_to("Batch")
    user.press("Folder…", beside="Results", path=tmp_path / "green nuclei")
    user.press("Run")

    truths = np.transpose([true_counts(field) for field in fields.values()])
    for name, truth in zip(("all nuclei", "green nuclei"), truths, strict=True):
        assert counts_in(tmp_path / name, names) == approx(truth, abs=1)
        assert user.expected(name.capitalize()) == list(truth)
