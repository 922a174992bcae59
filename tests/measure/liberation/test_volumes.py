"""Particles and pores in three dimensions, against SciPy and plain definitions."""

import math
from collections import Counter

import numpy as np
import pytest
from scipy import ndimage

import napari_microprep as mp
from napari_microprep.engine.execution.job import Job
from napari_microprep.measure.liberation.pores import (
    Porosity,
    ThicknessDistribution,
    porosity,
    thickness_distribution,
)
from napari_microprep.measure.phases.fractions import AreaFractions
from tests.measure.liberation.test_liberation import in_tiles, whole_and_weights


def ball(shape, centre, radius, voxel=(1, 1, 1)):
    offsets = (np.indices(shape).T - centre) * voxel
    return (np.linalg.norm(offsets, axis=-1) <= radius).T


@pytest.mark.parametrize("seed", range(4))
def test_random_volumes_follow_the_definitions_under_any_tiling(monkeypatch, seed):
    rng = np.random.default_rng(seed)
    connectivity, rank = ((6, 1), (26, 3), (18, 2), (8, 3))[seed]
    phases = rng.choice(4, (11, 13, 17), p=[0.005, 0.895, 0.06, 0.04]).astype("u1")
    in_tiles(monkeypatch, tuple(rng.integers(1, 8, 3)))
    known = {"axes": "ZYX", "pixel_size": (0.5, 2), "spacing": {"Z": 3}, "labels": True}
    image, options = mp.Image(phases, **known), {"background": 1, "connectivity": connectivity}
    with Job().active():
        listed = mp.liberation(image, by="particle", **options)
        sizes, borders = mp.grain_sizes(image, **options), mp.association(image, background=1)
        grades = np.asarray(mp.particle_grades(image, 3, **options))
    structure = ndimage.generate_binary_structure(3, rank)
    rim = ndimage.binary_dilation(phases == 0, border_value=1)

    particles, count = ndimage.label(phases > 1, structure)
    centres = np.array(ndimage.center_of_mass(phases > 1, particles, range(1, count + 1)))
    order = np.lexsort(centres.round(9).T[::-1])
    voxels, own = (np.bincount(particles.ravel(), w) for w in (None, phases.ravel() == 3))
    np.testing.assert_allclose(listed["z (px)"], centres[order, 0], atol=1e-4)
    np.testing.assert_allclose(listed["volume (µm³)"], 3 * voxels[1:][order])
    np.testing.assert_allclose(listed["grade of Phase 3"], (own / voxels)[1:][order])
    assert listed["touches edge"].sum() == len(set(particles[rim]) - {0})
    classes = np.where(own, np.minimum(10 * own // voxels, 9) + 1, 11)
    np.testing.assert_array_equal(grades, classes[particles] * (particles > 0))
    whole, weights = whole_and_weights(ndimage.label(phases == 2, structure)[0], rim, phases)
    p80 = np.quantile(whole, 0.8, weights=whole * weights, method="inverted_cdf")
    assert sizes["P80 by volume"][0] == pytest.approx(np.cbrt(6 / math.pi * 3 * p80))
    assert set(sizes["measured on"]) == {"3-D volume"}
    faces = Counter()
    for axis, face in enumerate([1, 6, 1.5]):
        along = np.moveaxis(phases, axis, 0)
        for one, other in zip(along[1:].flat, along[:-1].flat, strict=True):
            faces.update({(one, other): face, (other, one): face})
    pairs = zip(borders["phase"], borders["neighbour"], strict=True)
    assert borders["boundary surface"].tolist() == [faces[pair] for pair in pairs]


def test_a_core_is_locked_in_the_volume_though_its_shell_looks_free_in_some_slices():
    phases = (1 + ball((21,) * 3, 10, 8) + ball((21,) * 3, 10, 5)).astype("u1")
    stated, guessed = mp.Image(phases, axes="ZYX", labels=True), mp.Image(phases, labels=True)
    assert mp.liberation(stated)["liberated fraction"].tolist() == [0, 0]
    assert mp.liberation(guessed, volume=True)["particles"].tolist() == [1, 1]
    for by_slice in (mp.liberation(guessed), mp.liberation(stated, volume=False)):
        assert np.nanmax(by_slice["liberated fraction"]) == 1
        assert set(by_slice["measured on"]) == {"2-D section"}


def test_shares_are_of_each_volume_or_of_each_slice(rng):
    stack = rng.integers(0, 100, (2, 5, 8, 9)).astype("u1")
    image = mp.Image(stack, axes="TZYX", pixel_size=(1, 2), spacing={"Z": 4})
    table = AreaFractions.create(thresholds=30).measure(image)
    bright = (stack >= 30).sum(axis=(2, 3))
    assert table.column("plane")[1::2] == ["T=0", "T=1"]
    assert table.column("volume (µm³)")[1::2] == (8 * bright.sum(axis=1)).tolist()
    assert table.column("volume fraction")[1::2] == pytest.approx(bright.sum(axis=1) / 360)
    table = AreaFractions.create(thresholds=30, volume=False).measure(image)
    assert table.column("pixels")[1::2] == bright.ravel().tolist()
    assert set(table.column("measured on")) == {"2-D section"}


@pytest.mark.parametrize("connectivity", [6, 26])
def test_porosity_is_connected_closed_or_open_to_the_edge(monkeypatch, rng, connectivity):
    pores = ndimage.gaussian_filter(rng.normal(size=(12, 30, 40)), (1.5, 0.8, 0.8)) > 0.15
    in_tiles(monkeypatch, (5, 11, 17))
    table = porosity(mp.Image(pores, axes="ZYX"), True, connectivity=connectivity)
    labels, _ = ndimage.label(pores, ndimage.generate_binary_structure(3, 1 + connectivity // 13))
    faces = [[set(labels.take(end, axis).flat) - {0} for end in (0, -1)] for axis in range(3)]
    through = [first & last for first, last in faces]
    expected = {
        "total porosity": pores.mean(),
        "connected porosity": np.isin(labels, list(set.union(*through))).mean(),
        "porosity connected along Z": np.isin(labels, list(through[0])).mean(),
        "porosity connected along X": np.isin(labels, list(through[2])).mean(),
        "closed porosity": (
            pores & ~np.isin(labels, [i for f in faces for s in f for i in s])
        ).mean(),
    }
    assert {name: table[name].item() for name in expected} == pytest.approx(expected)
    assert 0 < expected["connected porosity"] < expected["total porosity"]
    assert expected["closed porosity"] > 0


def test_the_medium_round_a_specimen_is_no_part_of_its_porosity():
    grey = np.pad(np.pad(np.full((2, 2), 10), 4, constant_values=200), 3, constant_values=90)
    measurement = Porosity.create(thresholds=[50, 150], medium=2)
    figures = measurement.figures(measurement.measure(mp.Image(grey)))
    assert figures["Phase 1: closed pore share"][:3] == (0.04, "weighted", 100)
    with pytest.raises(ValueError, match="there is no phase 7"):
        porosity(grey, 7)


def test_the_thickness_of_two_balls_in_flat_voxels():
    shape, voxel = (17, 34, 60), (2, 1, 1)
    small, large = ball(shape, (8, 17, 12), 7, voxel), ball(shape, (8, 17, 42), 13, voxel)
    grey = np.where(small | large, 10, 200).astype("u1")
    image = mp.Image(grey, axes="ZYX", pixel_size=(0.5, 0.5), spacing={"Z": 1})
    table = thickness_distribution(mp.label_phases(image, [100]), 1)
    assert table["voxels"].sum() == (small | large).sum()
    thin = table["cumulative volume fraction"][table["thickness"] < 10].max()
    assert thin == pytest.approx(small.sum() / (small | large).sum(), abs=0.02)
    measurement = ThicknessDistribution.create(thresholds=100)
    figures = measurement.figures(measurement.measure(image))
    assert figures["Phase 1: median thickness (µm)"].value == pytest.approx(13, abs=0.7)


def test_the_porosity_of_a_real_sandstone(shared_data):
    table = Porosity.create(volume=True).measure(mp.read(shared_data / "volumes" / "berea.tif"))
    assert table.column("total porosity") == pytest.approx([0.19814], abs=1e-5)
    assert 0.18 < table.column("connected porosity")[0] < 0.198
