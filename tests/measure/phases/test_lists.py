"""Automatic thresholds keep to one list of phases; ranges of one name are one phase."""

import numpy as np
import pytest

import napari_microprep as mp
from napari_microprep.engine.execution.job import Job
from napari_microprep.measure.phases.fractions import AreaFractions


def field(rng, *greys):
    light = np.repeat(greys, 120 // len(greys))
    return mp.Image(rng.normal(light, 3, (120, 120)).round().clip(0).astype("u2"))


def shares(measurement, image):
    return np.round(measurement.measure(image).column("area fraction"), 2).tolist()


@pytest.mark.parametrize(
    ("greys", "expected"),
    [
        ([(20, 90), (90, 200)], [[0.5, 0.5, 0], [0, 0.5, 0.5]]),
        ([(20, 90), (20, 200), (90,)], [[0.5, 0.5, 0], [0.5, 0, 0.5], [0, 1, 0]]),
        ([(50, 120), (85, 160), (130, 250)], [[0.5, 0.5]] * 3),
        ([(20, 100), (22, 120)], [[0.5, 0.5]] * 2),
        ([(50, 120), (160, 230)], [[0.5, 0.5]] * 2),
        ([(20, 90, 200), (26, 260)], [[0.33] * 3, [0.5, 0, 0.5]]),
    ],
)
@pytest.mark.parametrize("is_named", [False, True])
def test_fields_get_one_list(rng, greys, expected, is_named):
    images = [field(rng, *each) for each in greys]
    alone = AreaFractions.create(names=list("abc")[: len(expected[0]) * is_named])
    assert alone.needs_all_fields()
    with Job().active() as job:
        common = alone.for_all_fields([alone.survey_field(image) for image in images])
        assert [shares(common, image) for image in images] == expected
    assert not job.warnings
    assert not common.needs_all_fields()


def test_named_phases_follow_the_brightness_and_say_their_thresholds(rng):
    listed = AreaFractions.create(names="resin,quartz,pyrite", levels=[20, 90, 200])
    figures = listed.figures(listed.measure(field(rng, 140, 245, 410)))
    assert figures["quartz: modal share"].value == pytest.approx(1 / 3)
    assert figures["pyrite: lower threshold"].value == pytest.approx(328, abs=3)
    assert not AreaFractions.create(thresholds=[50]).needs_all_fields()


def test_a_phase_that_is_not_listed_is_warned_of(rng):
    with pytest.warns(UserWarning, match="near grey level 18[01] are none of the listed"):
        assert shares(AreaFractions.create(levels=[20, 50, 300]), field(rng, 20, 50, 180))


def test_an_automatic_list_is_saved_as_such(rng, tmp_path):
    mp.write_phase_list(tmp_path / "a.json", "auto", levels=[20, 90, 200], names=list("abc"))
    phases = mp.read_phase_list(tmp_path / "a.json")
    assert mp.area_fractions(field(rng, 24, 240), **phases).tolist() == [0.5, 0, 0.5]


def test_ranges_of_one_name_are_one_phase():
    grey = np.pad([[100, 100, 220, 150, 10, 100, 220]], 1, constant_values=10).astype("u1")
    listed = {"names": ["resin", "blende", "pyrite", "blende"], "densities": [0, 0, 5, 4]}
    phases = mp.label_phases(mp.Image(grey), [50, 120, 200], medium="resin", **listed)
    assert np.asarray(phases)[1, 1:-1].tolist() == [2, 2, 2, 3, 1, 2, 2]
    assert mp.liberation(phases, liberated=1)["liberated fraction"].tolist() == [0.4, 0]
    table = AreaFractions.create(thresholds=[50, 120, 200], medium=1, **listed).measure(
        mp.Image(grey)
    )
    assert table.column("pixels")[1:] == [5, 1]
    assert table.column("weight fraction")[1:] == [0.8, 0.2]
    assert table.column("grey ranges")[1] == "from 50, below 120; from 200"


def test_labels_from_elsewhere_can_be_given_names_and_densities():
    labels = mp.Image(np.array([[1, 1, 2, 3]]), labels=True)
    table = AreaFractions.create(names="resin,a,b", densities="0,1,3", medium=1).measure(labels)
    assert table.column("name") == ["resin", "a", "b"]
    assert table.column("weight fraction") == [None, 0.25, 0.75]


def test_the_medium_of_a_named_map_can_be_given_by_its_name():
    grey = mp.Image(np.pad([[50, 90, 10, 90]], 1, constant_values=10))
    phases = mp.label_phases(grey, [30, 70], names=["resin", "quartz", "pyrite"])
    for kind in ("area_fractions", "liberation"):
        last = mp.Recipe([{kind: {"medium": "resin"}}]).measure(phases)[-1]
        assert last["area fraction"] == 2 / 3
        for image, hint in ((phases, "did you mean 'resin'"), (grey, "give its number")):
            with pytest.raises(ValueError, match=hint):
                mp.Recipe([{kind: {"medium": "rosin"}}]).measure(image)
    with pytest.raises(ValueError, match="medium"):
        AreaFractions.create(medium=-1)
