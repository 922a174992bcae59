"""Particles with known answers, and random sections against the definitions written plainly."""

import math
from collections import Counter

import numpy as np
import pytest
from scipy import ndimage

import napari_microprep as mp
from napari_microprep.engine.execution.job import Job
from napari_microprep.engine.raster import ArrayRaster
from napari_microprep.measure.liberation import survey
from napari_microprep.measure.liberation.functions import (
    association,
    grain_sizes,
    liberation,
    particle_grades,
)
from napari_microprep.measure.liberation.measurements import (
    Association,
    GrainSizes,
    Liberation,
    LiberationBySize,
    Particles,
    SizeDistribution,
    measure_together,
)
from napari_microprep.measure.liberation.tables import GRADE_COLUMNS
from napari_microprep.measure.phases.fractions import AreaFractions
from napari_microprep.sample_data import PHASE_THRESHOLDS, ore_section

RESIN, QUARTZ, PYRITE = 1, 2, 3
KINDS = GrainSizes, SizeDistribution, Liberation, LiberationBySize, Association, Particles


def constructed():
    """Squares of side 10 with 0, 10, 50, 90 and 100 % pyrite, and one of side 20 with 25 %."""
    phases = np.full((40, 90), RESIN, np.uint8)
    for i, rows in enumerate([0, 1, 5, 9, 10]):
        phases[2:12, 2 + 12 * i : 12 + 12 * i] = QUARTZ
        phases[2 : 2 + rows, 2 + 12 * i : 12 + 12 * i] = PYRITE
    phases[15:35, 65:85] = QUARTZ
    phases[20:30, 70:80] = PYRITE
    return phases


def diameter(area):
    return math.sqrt(4 * area / math.pi)


def test_liberation_of_constructed_particles():
    table = liberation(constructed(), background=RESIN)
    assert table["phase"].tolist() == [QUARTZ, PYRITE]
    assert table["pixels"].tolist() == [550, 350]
    assert table["particles"].tolist() == [5, 5]
    np.testing.assert_allclose(table["area fraction"], [550 / 900, 350 / 900])
    np.testing.assert_allclose(table["liberated fraction"], [190 / 550, 190 / 350])
    by_grade = [350 * table[name][1] for name in GRADE_COLUMNS]
    np.testing.assert_allclose(by_grade, [0, 10, 100, 0, 0, 50, 0, 0, 0, 190])
    assert set(table["measured on"]) == {"2-D section"}
    assert liberation(constructed(), liberated=1)["liberated fraction"][1] == 100 / 350
    assert liberation(constructed() - 1, background=0)["pixels"].tolist() == [550, 350]


def test_sizes_and_boundaries_of_constructed_particles_in_micrometres():
    grey = mp.Image(constructed() * 50, pixel_size=(2, 0.5))
    phases = mp.label_phases(grey, [75, 125], names=["resin", "quartz", "pyrite"], medium="resin")
    sizes = grain_sizes(phases)
    assert sizes["name"].tolist() == ["quartz", "pyrite", "All particles"]
    # The pyrite grains have 10, 50, 90, 100 and 100 pixels.
    for column, area in {"D10 by area": 50, "D50 by area": 100, "D50 by number": 90}.items():
        assert sizes[column][1] == pytest.approx(diameter(area))
    assert sizes["P80 by area"][2] == pytest.approx(diameter(400))
    assert sizes["P80 by number"][2] == pytest.approx(diameter(100))
    curve = grain_sizes(phases, cumulative=True)
    of_particles = curve["cumulative area fraction"][curve["of"] == "particles"]
    np.testing.assert_allclose(np.unique(of_particles), [5 / 9, 1])
    by_size = liberation(phases, by="size", sieves=[15])
    np.testing.assert_allclose(by_size["liberated fraction"], [190 / 250, 0, 190 / 250, 0])
    np.testing.assert_equal(by_size["size below"], [15, np.nan, 15, np.nan])
    borders = association(phases)
    assert borders["neighbour name"][2:].tolist() == ["quartz", "resin"]
    assert borders["boundary length"][2:].tolist() == [50 * 0.5 + 20 * 2, 50 * 0.5 + 50 * 2]
    grades = np.asarray(particle_grades(phases, "pyrite"))
    assert [*grades[5, 5:60:12], grades[16, 66], grades[0, 0]] == [11, 2, 6, 10, 10, 3, 0]


def test_headline_figures_pool_by_area_and_keep_channels_apart():
    stack = np.stack([constructed(), np.minimum(constructed(), QUARTZ)]) * 50
    image = mp.Image(np.stack([stack, stack[[0, 0]]]), axes="CZYX", channels=["a", "b"])
    phases = {"thresholds": [75, 125], "names": "resin,q,p", "medium": 1, "densities": "0,1,2"}
    phases["volume"] = False
    figures = {}
    for kind in (AreaFractions, Liberation, GrainSizes):
        measurement = kind.create(**phases)
        figures |= measurement.figures(measurement.measure(image))
    assert figures["a p: modal share"][:3] == (350 / 1800, "weighted", 1800)
    assert figures["b p: weight share"][:3] == (1400 / 2500, "weighted", 2500)
    assert figures["a q: liberated share"][:3] == pytest.approx((1090 / 1450, "weighted", 1450))
    assert figures["b p Z=1: P80 by area (px)"][:2] == (pytest.approx(diameter(100)), "percentile")


def whole_and_weights(grains, rim, seen):
    """The areas of the grains that `rim` spares, and the weights of Miles and Lantuéjoul."""
    frame = [np.ptp(at) + 1 for at in np.nonzero(seen)]
    boxes = np.array([[s.stop - s.start for s in box] for box in ndimage.find_objects(grains)])
    is_whole = ~np.isin(np.arange(1, len(boxes) + 1), grains[rim])
    areas = np.bincount(grains.ravel())[1:][is_whole]
    return areas, 1 / (frame - boxes[is_whole] * (not is_whole.all())).prod(axis=1)


def in_tiles(monkeypatch, shape):
    monkeypatch.setattr(survey, "_block_shape", lambda *_: (1, *shape)[-3:])


@pytest.mark.parametrize("seed", range(8))
def test_random_sections_follow_the_definitions_under_any_tiling(monkeypatch, seed):
    rng = np.random.default_rng(seed)
    connectivity = (4, 8)[seed % 2]
    phases = rng.choice(5, (31, 37), p=[0.01, 0.6, 0.19, 0.1, 0.1]).astype(("u1", "i4")[seed // 4])
    phases[:9][phases[:9] == 2] = 1  # a phase that the first tiles lack
    roi = mp.Roi.ellipse(-3, 2, 28, 40)
    seen = phases * roi.mask(mp.Image(phases).content)
    in_tiles(monkeypatch, tuple(rng.integers(1, 14, 2)))
    options = {"background": 1, "roi": roi}
    with Job().active():  # takes the warning that many are cut
        free = liberation(phases, connectivity=connectivity, **options)
        listed = liberation(phases, by="particle", connectivity=connectivity, **options)
        sizes = grain_sizes(phases, connectivity=connectivity, **options)
        borders = association(phases, **options)
    structure = ndimage.generate_binary_structure(2, connectivity // 4)
    rim = ndimage.binary_dilation(seen == 0, border_value=1)

    particles, count = ndimage.label(seen > 1, structure)
    areas = np.bincount(particles.ravel())[1:]
    assert sorted(listed["pixels"]) == sorted(areas)
    assert listed["touches edge"].sum() == len(set(particles[rim]) - {0})
    for row, phase in enumerate((2, 3, 4)):
        own = np.bincount(particles[seen == phase], minlength=count + 1)[1:]
        expected = np.bincount(np.minimum(10 * own // areas, 9), own, 10) / own.sum()
        np.testing.assert_allclose([free[name][row] for name in GRADE_COLUMNS], expected)
        grades = listed[f"grade of Phase {phase}"]
        np.testing.assert_allclose(sorted(grades), sorted(own / areas))
        grains, _ = ndimage.label(seen == phase, structure)
        whole, weights = whole_and_weights(grains, rim, seen)
        assert sizes["count"][row] == len(whole)
        p80 = np.quantile(whole, 0.8, weights=whole * weights, method="inverted_cdf")
        assert sizes["P80 by area"][row] == pytest.approx(diameter(p80))
    sides = Counter()
    for one, other in ((seen[1:], seen[:-1]), (seen[:, 1:], seen[:, :-1])):
        sides.update(
            [*zip(one.flat, other.flat, strict=True), *zip(other.flat, one.flat, strict=True)]
        )
    pairs = zip(borders["phase"], borders["neighbour"], strict=True)
    assert borders["boundary length"].tolist() == [sides[pair] for pair in pairs]


@pytest.mark.parametrize("tile", [(99, 99), (7, 11)])
def test_touching_particles_can_be_split(monkeypatch, tile):
    y, x = np.mgrid[:30, :70]
    phases = np.ones((30, 70), np.uint8)
    for centre, phase in ((14, QUARTZ), (33, PYRITE), (52, PYRITE)):
        phases[np.hypot(y - 15, x - centre) <= 10] = phase
    in_tiles(monkeypatch, tile)
    assert liberation(phases)["liberated fraction"].tolist() == [0, 0]
    assert liberation(phases, split=True)["liberated fraction"].min() > 0.99
    assert grain_sizes(phases, split=True)["count"][-1] == 3
    assert grain_sizes(phases, split=True, min_area=50)["count"].tolist() == [1, 2, 3]
    assert association(phases, split=True)["boundary fraction"][-1] > 0.95
    assert particle_grades(phases, PYRITE, split=True)[15, [33, 52]].tolist() == [10, 10]


def test_particles_at_the_edge_have_no_size_and_can_be_left_out():
    phases = constructed()[:, 5:]
    assert liberation(phases)["fraction in particles at edge"].tolist() == [70 / 520, 0]
    assert liberation(phases, drop_edge=True)["pixels"].tolist() == [450, 350]
    assert liberation(phases, by="size")["pixels"].sum() == 800
    assert grain_sizes(phases, background=1)["left out at edge"].tolist() == [1, 0, 1]


@pytest.mark.parametrize(
    ("phases", "message"),
    [
        (np.ones((5, 5), int), "no particles"),
        (np.full((5, 5), 2), "no pixel is the mounting medium"),
    ],
)
def test_a_section_that_cannot_answer_says_so(phases, message):
    for kind in KINDS:
        with pytest.warns(UserWarning, match=message):
            table = kind.create(medium=1).measure(mp.Image(phases, labels=True))
        assert all(len(row) == len(table.columns) for row in table.rows)
        assert all(cell == cell for row in table.rows for cell in row)


def test_only_liberation_warns_of_particles_that_touch():
    image = mp.Image(np.tile([1, 2], (5, 1)), labels=True)
    with Job().active():
        tables = measure_together(image, [kind.create(medium=1) for kind in KINDS])
    warned = ["100 % of the solid area" in "".join(each.messages.warnings) for each in tables]
    assert warned == [kind in (Liberation, LiberationBySize) for kind in KINDS]


def test_all_tables_of_a_stack_come_from_one_pass():
    class Watched(ArrayRaster):
        reads = 0

        def read(self, plane, box):
            self.reads += 1
            return super().read(plane, box)

    raster = Watched(np.stack([constructed(), constructed()[::-1]]) * 50)
    plain = {"whole_frame": True, "remove_halos": False}  # each of these looks at a sample
    measurements = [kind.create(thresholds=[75, 125], medium=1, **plain) for kind in KINDS]
    together = measure_together(mp.Image(raster), measurements)
    assert raster.reads == 2
    for table, measurement in zip(together, measurements, strict=True):
        assert list(table.rows) == list(measurement.measure(mp.Image(raster)).rows)
        assert set(table.column("Z")) == {0, 1}


def test_halos_hide_the_free_surface_unless_they_are_removed():
    ore = ore_section((384, 384), vignette=0)

    def free_surface(phases, **options):
        return association(phases, background=1, **options)["boundary fraction"][-1]

    true, bare = free_surface(ore.phases + 1), mp.label_phases(ore.image, PHASE_THRESHOLDS)
    assert free_surface(bare, remove_halos=False) < true / 10
    for greys in (ore.image, mp.Image(ore.image), mp.delineate(ore.image)):
        found = free_surface(mp.label_phases(greys, PHASE_THRESHOLDS))
        assert found == pytest.approx(true, rel=0.1)


@pytest.mark.parametrize(
    ("phases", "options", "message"),
    [
        (np.ones((3, 3)), {}, "whole numbers"),
        (np.arange(400).reshape(20, 20), {}, "objects and not phases"),
        (np.full((3, 3), -2), {}, "from 0 to 65535"),
        (constructed(), {"background": "resin"}, "no phase is called"),
        (constructed(), {"by": "sizes"}, "did you mean 'size'"),
        (constructed(), {"by": "size", "sieves": [0, 5]}, "above 0"),
    ],
)
def test_bad_input_is_refused_plainly(phases, options, message):
    with pytest.raises(ValueError, match=message):
        liberation(phases, **options)
