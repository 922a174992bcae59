import numpy as np
from pytest import approx
from scipy import ndimage

import napari_microprep as mp
from napari_microprep.cli.samples import CT, write_ct
from napari_microprep.sample_volume import VOXEL_SIZE
from tests.tutorials.user import numbers


def true_figures(core):
    """Porosity and connected porosity in %, and the mean local thickness in µm."""
    pores, _ = ndimage.label(core.pores, np.ones((3, 3, 3)))
    ends = (np.intersect1d(pores.take(0, axis), pores.take(-1, axis)) for axis in range(3))
    connected = np.isin(pores, np.concatenate(list(ends))) & core.pores
    shares = 100 * np.array([core.pores.sum(), connected.sum()]) / core.field.sum() / len(pores)
    widths = mp.local_thickness(core.pores, volume=True)[core.pores]
    return *shares, VOXEL_SIZE * widths.mean()


def test_tutorial(user, tmp_path):
    truth = true_figures(write_ct(tmp_path))
    user.open_file(tmp_path / CT)
    user.open_widget("Start")
    user.type("Pixel size", "5")
    user.type("Z step (µm)", "5")
    user.choose("Job", "A volume")
    user.follow("Rock: measure the phases")
    for row, name in enumerate(["pore", "grain"]):
        user.type_in_table(row, "Phase", name)
    user.press("Plot by slice")
    user.open_tab("Pores")
    user.press("Measure")
    user.picture("pores")
    table = user.table("Porosity %") | user.table("Mean size (µm)")
    user.press("Report…", path=(report := tmp_path / "report.html"))

    found = numbers(table[name][0] for name in ("Porosity %", "Connected %", "Mean size (µm)"))
    assert found == approx(truth, rel=0.05)
    assert found == approx(user.expected("Measured"), abs=0.15)
    assert user.expected("True") == approx(truth, abs=0.06)
    page = report.read_text(encoding="utf-8")
    assert all(text in page for text in ("of the 3-D volume", "Shares in each slice", "Padding"))
