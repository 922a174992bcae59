import numpy as np
import pytest
from skimage.measure import regionprops_table

import napari_microprep as mp
from napari_microprep.engine.raster import ArrayRaster
from napari_microprep.engine.tally import Tally
from napari_microprep.io.storage import scratch
from napari_microprep.report import blocks, pixels
from napari_microprep.report.pictures import scale_bar

NAMES = ["resin", "_$quartz^$ 石英", "<script>alert(1)</script>"]
PHASES = {"thresholds": [50, 150], "names": NAMES, "medium": 1, "densities": [0, 2.5, 5]}
SHARES = [{"area_fractions": PHASES}]


def three_particles():
    """400 px of quartz alone, 100 px of the other alone, and 300 and 100 px locked together."""
    grey = np.full((64, 96), 10, np.uint8)
    grey[4:24, 4:24], grey[4:14, 40:50] = 100, 200
    grey[34:54, 40:55], grey[34:54, 55:60] = 100, 200
    return grey


def test_area_fractions_with_a_medium_gives_all_that_a_mineralogist_hands_in(report):
    page = report(SHARES, mp.Image(three_particles(), pixel_size=(2, 2)))
    shares = page.table("Shares of the phases")
    assert shares["Phase"] == ["resin (medium)", *NAMES[1:]]
    assert shares["Modal share (%)"] == ["–", "77.8", "22.2"]
    assert shares["Weight share (%)"] == ["–", "63.6", "36.4"]
    assert page.table("Sizes by area (µm)")["P80"] == ["45.1", "22.6", "45.1"]
    assert page.table("Liberated share of each")["Liberated (%)"] == ["57.1", "50.0"]
    assert page.table("Share of each phase's boundary")["Free surface"] == ["86.7", "77.8"]
    assert len(plots := page.plots()) == 4
    assert all(name in plot for name in NAMES[1:] for plot in plots)
    drawn = page.picture("The phases")
    zoom = len(drawn) // 64
    assert [drawn[y * zoom, x * zoom].tobytes().hex() for y, x in [(0, 0), (9, 9), (9, 45)]] == [
        *("5c6066", "2f9be0", "3fae6a")
    ]
    assert "20 µm" in page.text and mp.__version__ in page.text and "area_fractions:" in page.text
    assert "There were no warnings" in page.text


def test_a_map_and_the_measurements_of_its_greys_are_one_study_with_their_own_settings(report):
    own = {"liberation": PHASES | {"liberated": 0.7}}
    page = report([*SHARES, own, {"label_phases": PHASES}], three_particles())
    assert [name for name, _ in page.tables].count("Shares of the phases") == 1
    assert page.table("Liberated share of each")["Liberated (%)"] == ["100.0", "50.0"]
    alone = report([{"label_phases": PHASES}, {"particle_grades": {"phase": 3}}], three_particles())
    assert alone.table("Liberated share of each")["Liberated (%)"] == ["57.1", "50.0"]
    assert alone.picture("Particle grades").ndim == 3


@pytest.mark.parametrize(
    ("pixels", "phases", "said", "plots"),
    [
        (np.zeros((9, 9), np.uint8), PHASES, "There are no particles", 0),
        (np.full((9, 9), np.nan, np.float32), PHASES, "There are no particles", 0),
        (np.full((9, 9), 99, np.uint8), PHASES, "only one phase", 0),
        (np.full((1, 1), 99, np.uint8), {}, "only one phase", 0),
        (three_particles().clip(0, 100), PHASES, "only one phase", 2),
        (three_particles(), {}, "No phase is marked as the mounting medium", 2),
    ],
)
def test_what_cannot_be_measured_is_said(report, pixels, phases, said, plots):
    page = report([{"area_fractions": phases}], pixels)
    assert said in page.text and "there is no scale" in page.text
    assert len(page.plots()) == plots


def test_a_stain_has_shares_and_no_grains(report):
    rgb = np.dstack([255 - three_particles()] * 3)
    page = report([{"label_phases": {"thresholds": [0.1], "channel": "dab"}}], rgb)
    assert [name for name, _ in page.tables] == ["Shares of the phases"]
    assert "resin" not in page.text


def test_warnings_choices_and_rois_are_shown_and_reach_the_caller(report):
    rois = [mp.Roi.rectangle(10, 10, 40, 45).named("<b>core</b>"), mp.Roi.ellipse(44, 50, 62, 90)]
    steps = [{"delineate": {"threshold": "auto"}}, {"area_fractions": PHASES | {"roi": rois}}]
    page = report(steps, three_particles())
    assert page.job.notes and page.job.warnings
    assert all(message in page.text for message in page.job.messages())
    assert page.table("Shares")["Region"][::3] == ["<b>core</b>", "ROI 2", "all ROIs"]
    drawn = page.picture("The image as it was read")
    zoom = len(drawn) // 64
    np.testing.assert_allclose(drawn[10 * zoom + zoom // 2 + 1, 30 * zoom], (255, 230, 0), atol=30)
    assert page.picture("Before").shape == page.picture("After").shape


class Counted(ArrayRaster):
    pixels = 0

    def read(self, plane, box):
        self.pixels += box.area
        return super().read(plane, box)


@pytest.mark.parametrize("memory", [0, scratch.MEMORY_BYTES])
def test_the_source_is_read_once_for_the_filters_and_once_for_its_picture(
    report, monkeypatch, memory
):
    monkeypatch.setattr(scratch, "MEMORY_BYTES", memory)
    raster = Counted(255 - np.tile(three_particles(), (24, 16)))
    page = report([{"invert": {}}, *SHARES], mp.Image(raster))
    assert page.table("Shares")["Pixels"][1:] == [f"{384 * 700:,}", f"{384 * 200:,}"]
    assert 2 <= raster.pixels / raster.bounds.area < 2.1
    assert page.picture("A part at full resolution").shape[:2] == (525, 1050)


def test_a_recipe_that_ends_in_objects_counts_them_and_sums_up_the_whole_ones(report):
    grey = three_particles()
    grey[60:, :5] = 200
    image = mp.Image(np.stack([grey, grey // 2]), axes="CYX", channels=["DAPI", "<b>$"])
    image = image.replace(pixel_size=(10, 10))
    labels = mp.label(mp.Image(grey > 50, pixel_size=(10, 10))).replace(intensities=image)
    page = report([], labels)
    counts = page.table("Counts")
    assert (counts["Objects"], counts["Cut by the edge"]) == (["4"], ["1"])
    assert counts["Objects per mm²"] == [f"{4 / (0.64 * 0.96):.3f}"]
    sizes = page.table("Sizes and shapes")
    found = regionprops_table(np.asarray(labels), grey, ["feret_diameter_max", "intensity_mean"])
    means = dict(zip(sizes["Measure"], sizes["Mean"], strict=True))
    assert means["Area (µm²)"] == "30,000"
    assert means["Longest diameter (µm)"] == f"{10 * found['feret_diameter_max'][:3].mean():.0f}"
    assert means["Mean intensity, DAPI"] == f"{found['intensity_mean'][:3].mean():.0f}"
    assert any("Mean intensity, <b>$" in plot for plot in page.plots())
    assert page.picture("Lines outline").shape[:2] == (64 * 14, 96 * 14)
    assert "No objects were found" in (empty := report([], np.zeros((9, 9), bool))).text
    assert not empty.plots()


def test_lists_of_objects_and_histograms_of_a_stack(report):
    stack = np.stack([np.zeros((64, 96), np.uint8), three_particles(), three_particles() // 2])
    steps = [{"find_objects": {"thresholds": [60]}}, {"histogram": {}}, *SHARES]
    assert "are of the volume" in report(SHARES, mp.Image(stack, axes="ZYX")).text
    page = report(steps, stack)
    assert "of each slice as a 2-D section" in page.text
    counts = page.table("Counts")
    assert (counts["Plane"], counts["Objects"]) == (["Z=0", "Z=1", "Z=2"], ["0", "3", "2"])
    assert page.table("Sizes and shapes in the plane Z=1")["Maximum"] == ["22.6", "400"]
    assert "The plots are of the plane Z=1" in page.text and "Histogram, Z=2" in page.text


@pytest.mark.parametrize("labels", [False, True])
@pytest.mark.parametrize("step", [1, 3, 7])
def test_a_reduced_copy_does_not_depend_on_the_tiles(monkeypatch, labels, step):
    values = np.random.default_rng(step).integers(0, 999, (40, 21 * step), np.uint16)
    monkeypatch.setattr(pixels, "tile_shape", lambda _, multiple: (2 * multiple, 5 * multiple))
    expected = [
        [values[y, x] if labels else values[y : y + step, x : x + step].mean() for x in xs]
        for xs in [range(0, 21 * step, step)]
        for y in range(0, 40, step)
    ]
    small = pixels.reduced(mp.Image(values, labels=labels), (), 21 if step > 1 else 40)
    np.testing.assert_allclose(small, expected, rtol=1e-5)


def test_added_tallies_give_the_statistics_of_all_values():
    values = np.random.default_rng(0).lognormal(3, 2, 1000)
    tally = Tally.of_all([Tally.of(values[:300]), Tally.of([*values[300:], np.nan])])
    found = [tally.mean, tally.deviation, *map(tally.quantile, (0, 0.1, 0.5, 1))]
    expected = [values.mean(), values.std(ddof=1), *np.quantile(values, (0, 0.1, 0.5, 1))]
    np.testing.assert_allclose(found, expected, rtol=6e-4)
    assert tally.histogram()[0].sum() == 1000


def test_numbers_and_scale_bars():
    shares = [0, 0.000012, 0.5, 0.99999, 1, None]
    assert list(map(blocks.percent, shares)) == ["0.0", "0.0012", "50.0", "> 99.9", "100.0", "–"]
    values = [0.5, 999.96, 12345.6, 7, np.nan]
    assert list(map(blocks.number, values)) == ["0.5000", "1000", "12,346", "7", "–"]
    for side, bar in {
        0.002: (0.25, "500 nm"),
        0.9: (200 / 900, "200 µm"),
        5: (0.2, "1 mm"),
    }.items():
        assert scale_bar(mp.Image(np.eye(2), pixel_size=(7, side)), 1000) == pytest.approx(bar)
