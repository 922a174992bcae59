import numpy as np
from pytest import approx

from napari_microprep.cli.samples import SLIDE, write_slide
from napari_microprep.sample_nuclei import PIXEL_SIZE, SECTION_RADIUS
from tests.tutorials.user import numbers, spreadsheet


def test_tutorial(user, tmp_path):
    labels = write_slide(tmp_path).labels
    user.open_file(tmp_path / SLIDE)
    user.open_widget("Start")
    user.choose("Job", "Nuclei on a slide")
    user.follow("Find the tissue")
    user.press("Preview")
    user.picture("region")
    user.press("Find objects")
    counts = user.table("Count")
    user.click_row("No.", 100)
    user.picture("nuclei")
    user.press("Export", entry="Table of objects (CSV)…", path=tmp_path / "nuclei.csv")

    table = spreadsheet(tmp_path / "nuclei.csv")
    (count,), (density,) = numbers(counts["Count"]), numbers(counts["Per mm²"])
    assert len(table["label"]) == count
    whole = np.array(numbers(table["touches_edge"])) == 0
    found = count, density, np.mean(numbers(table["area_um2"]), where=whole)

    pixel_area = np.prod(PIXEL_SIZE)
    y, x = np.indices(labels.shape)
    mm2 = np.sum(np.hypot(y - 450, x - 600) < 18 * SECTION_RADIUS) * pixel_area / 1e6
    truth = labels.max(), labels.max() / mm2, np.count_nonzero(labels) / labels.max() * pixel_area
    assert found[0] == approx(truth[0], rel=0.02)
    assert found[1:] == approx(truth[1:], rel=0.05)
    assert user.expected("Result") == approx(found, rel=0.02)
    assert user.expected("True value") == approx(truth, rel=0.002)
