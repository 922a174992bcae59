import numpy as np
from pytest import approx
from skimage.measure import label

from napari_microprep.cli.samples import ORE, write_ore
from tests.tutorials.user import numbers

DENSITIES = {"quartz": "2.65", "garnet": "4.1", "sulphide": "5.0"}


def true_percentages(phases):
    """Of each mineral: its share of the solid, and how much of it is in 90 % pure particles."""
    particles = label(phases > 0, connectivity=2)
    areas = np.array([np.bincount(particles.ravel(), phases.ravel() == n) for n in (1, 2, 3)])
    liberated = np.where(areas >= 0.9 * areas.sum(axis=0), areas, 0)
    return 100 * areas.sum(axis=1) / areas.sum(), 100 * liberated.sum(axis=1) / areas.sum(axis=1)


def test_tutorial(user, tmp_path):
    true_areas, true_liberated = true_percentages(write_ore(tmp_path))
    user.open_widget("Mosaic")
    user.press("Choose…", path=tmp_path / ORE)
    user.choose("Seams", "cut")
    user.press("Stitch")
    user.picture("mosaic")

    user.open_widget("Start")
    user.type("Pixel size", "0.5")

    user.open_widget("Measure")
    for row, name in enumerate(["resin", *DENSITIES]):
        user.type_in_table(row, "Phase", name)
    user.choose("Mounting medium", "resin")
    for row, density in enumerate(DENSITIES.values(), 1):
        user.type_in_table(row, "g/cm³", density)
    user.press("Measure")
    user.picture("phases")
    user.open_tab("Liberation")
    user.press("Measure")
    user.press("Colour by grade")
    user.picture("liberation")
    table = user.table("Area %")
    assert user.table("From (µm)")
    user.press("Report…", path=(report := tmp_path / "ore report.html"))

    assert table["Phase"] == list(DENSITIES)
    for heading, truth, error in (("Area %", true_areas, 1), ("Liberated %", true_liberated, 3)):
        assert numbers(table[heading]) == approx(truth, abs=error)
        assert numbers(table[heading]) == approx(user.expected(heading), abs=0.5)
        assert user.expected(f"True {heading.lower()}") == approx(truth, abs=0.1)
    assert all(f">{cell}<" in report.read_text(encoding="utf-8") for cell in table["Liberated %"])
