import numpy as np
from pytest import approx
from scipy import ndimage

from napari_microprep.cli.samples import FIELDS, write_fields
from tests.tutorials.user import numbers, spreadsheet


def true_counts(field):
    """All nuclei, and those whose marker is far above the camera's offset."""
    ids = np.unique(field.labels)[1:]
    return len(ids), np.sum(ndimage.mean(field.image[1], field.labels, ids) > 200)


def test_tutorial(user, tmp_path):
    fields, folder = write_fields(tmp_path), tmp_path / FIELDS
    names = list(fields)
    user.open_file(folder / names[0])
    user.open_widget("Start")
    user.choose("Job", "Cells in fields")
    user.follow("Outline and count the nuclei")
    user.press("Preview")
    user.press("Find objects")
    user.picture("nuclei")

    user.open_tab("Classes")
    user.choose("Classes", "Positive and negative")
    user.picture("positive")

    user.follow("Repeat it on the plate")
    user.press("Folder…", beside="Images", path=folder)
    user.press("Folder…", beside="Results", path=tmp_path / "results")
    user.press("Run")
    user.picture("batch")

    summary = spreadsheet(tmp_path / "results" / "summary.csv")
    assert list(summary["image"][: len(names)]) == names
    truths = np.transpose([true_counts(field) for field in fields.values()])
    columns = {"count": "All nuclei", "positive: count": "Green nuclei"}
    for (column, heading), truth in zip(columns.items(), truths, strict=True):
        assert numbers(summary[column][: len(names)]) == approx(truth, abs=1)
        assert user.expected(heading) == list(truth)
