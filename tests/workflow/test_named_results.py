"""``as``, ``from``, and inputs and ROIs by name."""

import pickle
from functools import partial

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import ndimage

import napari_microprep as mp
from napari_microprep.cli.main import main
from napari_microprep.engine.execution.job import Job, inform, warn
from napari_microprep.engine.raster import ArrayRaster
from napari_microprep.engine.steps.step import Step
from napari_microprep.io.storage import scratch
from napari_microprep.sample_data import ore_section
from napari_microprep.workflow.catalogue import our_declarations
from napari_microprep.workflow.chain import measured
from napari_microprep.workflow.history import Entry
from napari_microprep.workflow.image_parts import image_parts
from napari_microprep.workflow.script import as_python
from napari_microprep.workflow.wiring import after_reading

TEXT = """\
version: 3
steps:
  - select: {c: stain}
  - local_threshold: {size: 41, as: tissue}
  - select: {from: image, c: DAPI}
  - local_threshold: {size: 21, roi: tissue}
  - label: {as: nuclei}
  - dilation: {footprint: "disk:2", as: cells}
  - measure_objects: {from: nuclei, intensity: {result: image, channel: stain}}
"""


def field(seed):
    noise = np.random.default_rng(seed).random((2, 90, 120))
    smooth = np.stack([ndimage.gaussian_filter(noise[0], 2), ndimage.gaussian_filter(noise[1], 9)])
    return mp.Image((smooth * 4000).astype(np.uint16), channels=["DAPI", "stain"])


def by_hand(image):
    dapi, stain = np.asarray(image)
    tissue = mp.local_threshold(stain, 41)
    nuclei = mp.label(mp.Image(mp.local_threshold(dapi, 21, roi=tissue)))
    return {"tissue": tissue, "nuclei": nuclei, "cells": mp.dilation(nuclei, "disk:2")}


def load(folder, text=TEXT):
    (folder / "recipe.yaml").write_text(text, encoding="utf-8")
    return mp.Recipe.load(folder / "recipe.yaml")


class Counted(ArrayRaster):
    pixels_read = 0

    def read(self, plane, box):
        self.pixels_read += box.area
        return super().read(plane, box)


@pytest.mark.parametrize("seed", [0, 1])
def test_a_recipe_means_the_same_on_each_image(tmp_path, seed):
    recipe, image = load(tmp_path), field(seed)
    expected = by_hand(image)
    assert recipe.names == list(expected)
    for name, pixels in expected.items():
        assert_array_equal(recipe(image, result=name), pixels)
    assert_array_equal(recipe(image), expected["cells"])
    ids = np.unique(nuclei := np.asarray(expected["nuclei"]))[1:]
    means = ndimage.mean(np.asarray(image)[1], nuclei, ids)
    assert [row["intensity_mean"] for row in recipe.measure(image)] == pytest.approx(means)
    assert not image_parts(recipe.entries)
    with pytest.raises(ValueError, match="no result 'cell'; did you mean 'cells'"):
        recipe(image, result="cell")


def test_it_survives_saving_a_saved_result_a_script_and_a_batch(tmp_path):
    recipe, first, second = load(tmp_path), field(0), field(1)
    recipe.save(tmp_path / "again.yaml")
    assert mp.Recipe.load(tmp_path / "again.yaml") == pickle.loads(pickle.dumps(recipe)) == recipe
    mp.write(recipe(first), tmp_path / "cells.tif")
    expected = by_hand(second)["cells"]
    assert_array_equal(mp.Recipe.load(tmp_path / "cells.tif")(second), expected)
    mp.write(second, source := tmp_path / "second.ome.tif")
    exec(as_python(recipe, source), {})
    assert_array_equal(mp.read(tmp_path / "second-processed.ome.tif"), expected)
    assert main(["run", str(tmp_path / "again.yaml"), str(source), "--out", f"{tmp_path}/o"]) == 0
    assert_array_equal(mp.read(tmp_path / "o" / "second.tif"), expected)


@pytest.mark.parametrize("memory", [1 << 28, 0], ids=["in memory", "on disk"])
def test_each_result_is_computed_once_and_only_if_needed(monkeypatch, tmp_path, memory):
    monkeypatch.setenv(scratch.FOLDER_VARIABLE, str(tmp_path))
    monkeypatch.setattr(scratch, "MEMORY_BYTES", memory)
    recipe = mp.Recipe(
        [
            {"invert": {"as": "unused"}},
            {"invert": {"from": "image", "as": "dark"}},
            {"local_threshold": {"size": 9, "as": "mask"}},
            {"erosion": {"from": "dark", "roi": "mask", "as": "marker"}},
            {"reconstruction": {"from": "dark", "marker": "marker"}},
            {"histogram": {"roi": "mask"}},
            {"measure_objects": {"from": "mask"}},
        ]
    )
    source = Counted(np.asarray(field(0))[0])
    chain = recipe.run(mp.Image(source), [None], measuring=True)
    assert source.pixels_read == 0
    np.asarray(chain.result())
    measured(chain)
    assert source.pixels_read == source.array.size


@pytest.mark.parametrize(
    "steps",
    [
        [{"invert": {"as": "dark"}}, {"erosion": {}}, {"reconstruction": {"marker": "dark"}}],
        ["invert", "local_threshold", "label", "measure_objects"],  # its intensities
    ],
)
def test_two_readers_share_one_result(steps):
    source = Counted(np.asarray(field(0))[0])
    chain = mp.Recipe(steps).run(mp.Image(source), [None], measuring=True)
    np.asarray(chain.result())
    measured(chain)
    assert source.pixels_read == source.array.size


@pytest.mark.parametrize("memory", [1 << 28, 0], ids=["small", "large"])
@pytest.mark.parametrize(
    "readers",
    ["area_fractions", "liberation", "segment", "perona_malik", "local_threshold label"],
)
def test_a_reader_that_looks_first_does_not_repeat_a_step(readers, memory, monkeypatch, tmp_path):
    monkeypatch.setenv(scratch.FOLDER_VARIABLE, str(tmp_path))
    monkeypatch.setattr(scratch, "MEMORY_BYTES", memory)
    mp.step(margin=0, name="unchanged")(lambda pixels: pixels)
    source = Counted(ore_section((90, 120)).image)
    recipe = mp.Recipe(["invert" if memory else "unchanged", *readers.split()])
    with Job().active():
        image = mp.Image(source)
        np.asarray(recipe(image)) if recipe.entries[-1].is_step else recipe.measure(image)
    assert source.pixels_read == source.array.size


@pytest.mark.parametrize("kind", [np.asarray, partial(da.from_array, chunks=40)])
def test_in_a_dask_array_too_a_result_is_computed_once(kind):
    seen = []

    @mp.step(margin=0, dtype=np.uint16)
    def noted(pixels):
        seen.append(pixels.size)
        return pixels // 2

    recipe = mp.Recipe(
        [{"noted": {"as": "half"}}, "invert", {"reconstruction": {"marker": "half"}}]
    )
    pixels = np.asarray(field(0))[0]
    expected = recipe(pixels)
    seen.clear()
    lazy = recipe(mp.Image(kind(pixels))).data
    assert not seen
    assert_array_equal(lazy.compute(), expected)
    assert sum(seen) == pixels.size


def test_phases_as_a_roi_leave_out_the_medium():
    def inverted(**medium):
        phases = {"label_phases": {"thresholds": [100, 200], **medium, "as": "phases"}}
        recipe = mp.Recipe([phases, {"invert": {"from": "image", "roi": "phases"}}])
        return recipe(np.array([[10, 150, 240]], np.uint8)).tolist()

    assert inverted(medium=3) == [[245, 105, 240]]
    with pytest.raises(ValueError, match="would be the whole image"):
        inverted()


def test_a_result_lies_where_it_was_when_either_is_cropped():
    pixels, box = np.asarray(field(0))[0], np.s_[10:61, 15:71]
    mask, crop = mp.local_threshold(pixels, 21), {"roi": "rectangle:10,15,60,70"}
    start = [{"local_threshold": {"size": 21, "as": "mask"}}, {"crop": {"from": "image", **crop}}]
    inverted = np.where(mask, ~pixels, pixels)
    assert_array_equal(mp.Recipe([*start, {"invert": {"roi": "mask"}}])(pixels), inverted[box])
    flooded = mp.Recipe([*start, {"reconstruction": {"marker": "mask"}}])(pixels)
    assert_array_equal(flooded, mp.reconstruction(mask[box], pixels[box]))

    start = [start[0], {"crop": {**crop, "as": "part"}}]
    expected = pixels.copy()
    expected[box] = inverted[box]
    recipe = mp.Recipe([*start, {"invert": {"from": "image", "roi": "part"}}])
    assert_array_equal(recipe(pixels), expected)
    rows, columns = np.nonzero(expected != pixels)
    cut = mp.Recipe([*start, {"crop": {"from": "image", "roi": "part"}}])(pixels)
    assert_array_equal(cut, pixels[rows.min() : rows.max() + 1, columns.min() : columns.max() + 1])
    with pytest.raises(ValueError, match="'part' covers only a part"):
        mp.Recipe([*start, {"reconstruction": {"from": "image", "marker": "part"}}])(pixels)


def test_the_image_has_the_scale_that_the_recipe_starts_with(tmp_path):
    steps = [{"set_scale": {"pixel_size": 2}}, "invert", {"erosion": {"from": "image"}}]
    result = mp.Recipe([*steps, {"reconstruction": {"marker": "image"}}])(mp.Image(np.eye(9)))
    mp.write(result, tmp_path / "result.tif")
    assert mp.Recipe.load(tmp_path / "result.tif")(mp.Image(np.eye(9))).pixel_size == (2, 2)
    assert result.pixel_size == (2, 2)


def test_steps_that_go_before_a_recipe_make_its_image():
    reading = [e.declaration for e in mp.Recipe([{"select": {"c": "stain"}}]).entries]
    steps = [{"set_scale": {"pixel_size": 2}}, "erosion", {"reconstruction": {"marker": "image"}}]
    recipe = mp.Recipe([*steps, {"invert": {"from": "image"}}])
    result = mp.Recipe(after_reading(reading, recipe.entries))(field(0))
    assert_array_equal(result, ~np.asarray(field(0))[1])
    assert result.pixel_size == (2, 2)


def test_a_worker_can_read_what_is_made_inside_a_result(tmp_path):
    mp.write(field(0), tmp_path / "field.ome.tif")
    image = mp.read(tmp_path / "field.ome.tif")
    raster = mp.Recipe(load(tmp_path).entries[:4])(image).raster
    assert raster.worker_readable
    copy = pickle.loads(pickle.dumps(raster))
    assert_array_equal(copy.read((), raster.bounds), np.asarray(by_hand(image)["nuclei"]) > 0)


def test_a_step_that_is_switched_off_stands_for_what_it_is_given():
    off = {"invert": {"from": "image", "as": "same", "enabled": False}}
    pixels = np.eye(5, dtype=np.uint8)
    assert_array_equal(mp.Recipe(["dilation", off, "invert"])(pixels), ~pixels)
    assert_array_equal(mp.Recipe([off, "dilation"])(pixels, result="same"), pixels)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("roi: tissue", "roi: tisue", "line 6: step 4: roi: .*no result 'tisue'; did .* 'tissue'"),
        ("roi: tissue", "roi: cells", "line 6: step 4: roi: 'cells' is made later, by step 6"),
        ("from: image", "from: nuclei", "line 5: step 3: from: 'nuclei' is made later"),
        ("as: nuclei", "as: nuclei, from: nuclei", "line 7: .*this same step"),
        ("as: cells", "as: tissue", "line 8: step 6: step 2 has the name 'tissue' already"),
        ("as: cells", "as: image", "line 8: .*meaning of its own"),
        ("as: cells", "as: a.tif", "line 8: .*cannot be a name"),
        ("as: cells", "as: [a]", "line 8: .*cannot be a name"),
        ("from: image", "from: [image]", "line 5: .*one earlier result"),
        ("from: nuclei", "as: table", "line 9: .*gives a table"),
        ("result: image", "result: imgae", "line 9: step 7: intensity: .*did you mean 'image'"),
        ("channel: stain", "chanel: stain", "line 9: .*result: image, channel: DAPI"),
        ("  - label", "  - histogram:\n      roi: cells\n  - label", "line 8: .*made later"),
        ("version: 3", "version: 2", "line 4: step 2: 'as' needs 'version: 3'"),
    ],
    ids=lambda value: value[:20],
)
def test_a_wrong_or_later_name_is_refused_with_its_line(tmp_path, old, new, message):
    with pytest.raises(ValueError, match=f"recipe.yaml, {message}"):
        load(tmp_path, TEXT.replace(old, new, 1))


@pytest.mark.parametrize(
    ("maker", "shape", "message"),
    [
        ("invert", (9, 9), "'it' is no mask"),
        ("local_threshold", (9, 9), "'it' is empty in this image"),
    ],
)
def test_a_result_that_cannot_be_a_roi_is_refused(maker, shape, message):
    recipe = mp.Recipe([{maker: {"as": "it"}}, {"invert": {"from": "image", "roi": "it"}}])
    with pytest.raises(ValueError, match=message):
        recipe(np.zeros(shape, np.uint8))


@pytest.mark.parametrize("version", [1, 2])
def test_earlier_versions_mean_what_they_meant(tmp_path, version):
    mp.write(np.eye(4, dtype=np.uint8), tmp_path / "marker.tif")
    text = f"version: {version}\nsteps:\n  - correct_illumination\n  - label\n  - area_fractions\n"
    correction, *others = (entry.declaration for entry in load(tmp_path, text).entries)
    assert correction.method == "divide"
    for each in others:
        assert dict(each).get("volume", False) is False
    flat = {"volume": False} if "volume" in our_declarations()["label"].model_fields else {}
    stack = mp.Image(np.ones((3, 4, 4), bool), axes="ZYX")
    old = load(tmp_path, f"version: {version}\nsteps: [label, count_objects]")
    assert [row["count"] for row in old.measure(stack)] == [1, 1, 1]
    assert old.entries[0] == mp.Recipe([{"label": flat}]).entries[0]


def test_a_recipe_lists_the_files_that_it_reads_and_replaces_none(tmp_path):
    mp.write(np.eye(4, dtype=np.uint8), marker := tmp_path / "marker.tif")
    (kernel := tmp_path / "corner.txt").write_text("1 1\n1 0\n")
    text = "version: 3\nsteps:\n  - erosion: {footprint: corner.txt}\n"
    recipe = load(tmp_path, text + "  - reconstruction: {marker: marker.tif}\n")
    assert recipe.files() == [tmp_path / "recipe.yaml", kernel, marker]
    assert recipe.entries[0].declaration.changed(iterations=2).files() == [kernel]
    with pytest.raises(ValueError, match="would change the input"):
        recipe.save(kernel, overwrite=True)
    assert kernel.read_text() == "1 1\n1 0\n"


def test_a_result_never_replaces_the_mask_that_was_its_roi(tmp_path):
    mp.write(np.eye(4, dtype=bool), mask := tmp_path / "mask.tif")
    result = mp.invert(mp.Image(np.ones((4, 4), np.uint8)), roi=mp.read(mask))
    with pytest.raises(ValueError, match="would change the input"):
        mp.write(result, mask, overwrite=True)


class Talking(Step):
    def prepare(self, image):
        inform("it noted this")
        warn("it warned of that")

    def apply(self, tile, out):
        out[...] = tile.pixels[tile.index]


def test_what_a_step_said_stays_with_all_that_is_made_from_its_result(tmp_path, monkeypatch):
    monkeypatch.setattr(Talking, "name", "talking", raising=False)
    masked = [{"local_threshold": {"as": "mask"}}, {"invert": {"from": "image", "roi": "mask"}}]
    recipe = mp.Recipe([Entry(Talking.create()), *masked, "histogram"])
    with Job().active():
        chain = recipe.run(field(0).select(c=0), [None], measuring=True)
        mp.write(chain.result(), tmp_path / "result.tif")
        ((_, _, table),) = measured(chain)
    for messages in (table.messages, mp.read(tmp_path / "result.tif").messages):
        assert "it noted this" in messages.notes
        assert messages.warnings == ("it warned of that",)
