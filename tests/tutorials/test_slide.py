import numpy as np
from pytest import approx
from skimage.measure import regionprops_table

from napari_microprep.cli.samples import SLIDE, write_slide
from napari_microprep.sample_nuclei import PIXEL_SIZE
from tests.tutorials.user import numbers, spreadsheet


def test_tutorial(user, tmp_path):
    labels = write_slide(tmp_path).labels
    user.open_file(tmp_path / SLIDE)
    user.open_widget("Start")
    user.choose("Job", "Nuclei on a slide")
    user.follow("Find the tissue")
    user.press("Tissue", beside="ROI")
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

    y, x, areas = regionprops_table(labels, properties=("centroid", "area")).values()
    inside, pixel_area = (y > TOP) & (y < BOTTOM) & (x > LEFT) & (x < RIGHT), np.prod(PIXEL_SIZE)
    mm2 = (BOTTOM - TOP) * (RIGHT - LEFT) * pixel_area / 1e6
    truth = inside.sum(), inside.sum() / mm2, areas[inside].mean() * pixel_area
    assert found[:2] == approx(truth[:2], rel=0.02)
    assert found[2] == approx(truth[2], rel=0.1)
    assert user.expected("Result") == approx(found, rel=0.02)
    assert user.expected("True value") == approx(truth, rel=0.002)
