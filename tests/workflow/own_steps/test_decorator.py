import gc
import math
import pickle
import subprocess
import sys

import cloudpickle
import dask.array as da
import numpy as np
import pytest
from scipy import ndimage
from skimage import filters

import napari_microprep as mp
from napari_microprep.cli.main import main


@mp.step(margin=lambda sigma: math.ceil(4 * sigma))
def sharpened(pixels: np.ndarray, sigma: float = 2, amount: float = 1) -> np.ndarray:
    """Sharpen the edges.

    Parameters
    ----------
    sigma
        The width of the blur.
    """
    return filters.unsharp_mask(pixels, sigma, amount)


@pytest.fixture
def pixels(rng):
    return rng.integers(0, 256, (70, 90), np.uint8)


def test_chunks_give_the_functions_own_pixels_and_type(pixels):
    wanted = filters.unsharp_mask(pixels, 3, 1)
    lazy = sharpened(da.from_array(pixels, (16, 23)), sigma=3)
    assert isinstance(lazy, da.Array)
    assert lazy.dtype == wanted.dtype
    np.testing.assert_array_equal(lazy, wanted)
    np.testing.assert_array_equal(sharpened(pixels, 3), wanted)


def test_colours_are_filtered_apart_and_only_inside_the_roi(rng):
    widest = mp.step(margin=2, name="widest")(lambda pixels: ndimage.maximum_filter(pixels, 5))
    colour = rng.integers(0, 256, (40, 50, 3), np.uint8)
    wanted = colour.copy()
    wanted[10:21, 10:31] = ndimage.maximum_filter(colour, (5, 5, 1))[10:21, 10:31]
    np.testing.assert_array_equal(widest(colour, roi=mp.Roi.rectangle(10, 10, 20, 30)), wanted)


def test_no_data_does_not_spread_and_does_not_depend_on_chunks(rng):
    smooth = mp.step(margin=4, name="smooth")(lambda p: ndimage.gaussian_filter(p, 1))
    holes = ndimage.binary_dilation(rng.random((60, 60)) < 0.01, iterations=4)
    flat, noise = (np.where(holes, np.nan, values) for values in (7.0, rng.random((60, 60))))
    np.testing.assert_allclose(smooth(flat), flat)
    np.testing.assert_array_equal(smooth(da.from_array(noise, 13)), smooth(noise))
    padded = mp.Image(np.where(holes, 0, 200).astype(np.uint8), nodata=0)
    assert np.abs(np.asarray(smooth(padded)) - np.asarray(padded, float)).max() <= 2


def test_a_narrow_margin_is_found_out(pixels):
    narrow = mp.step(margin=1, name="narrow")(lambda p, size=3: ndimage.maximum_filter(p, size))
    narrow.check_margin(size=3)
    with pytest.raises(ValueError, match="it needs at least 4"):
        narrow.check_margin(size=9)
    with pytest.warns(UserWarning, match="too narrow"):
        narrow(pixels, size=9)
    with pytest.raises(ValueError, match="leave the margin out"):
        mp.step(margin=5, name="centred")(lambda p: p - p.mean()).check_margin()


def test_without_a_margin_the_function_gets_whole_planes(pixels):
    @mp.step
    def above_otsu(pixels):
        return pixels > filters.threshold_otsu(pixels)

    stack = np.stack([pixels, pixels // 3])
    wanted = [plane > filters.threshold_otsu(plane) for plane in stack]
    np.testing.assert_array_equal(above_otsu(da.from_array(stack, (1, 16, 16))), wanted)


def test_it_has_a_place_in_recipes_records_and_the_command(pixels, tmp_path):
    wanted = sharpened(mp.median(pixels, "disk:1"), sigma=1.5)
    mp.Recipe([{"median": {"footprint": "disk:1"}}, {"sharpened": {"sigma": 1.5}}]).save(
        tmp_path / "recipe.yaml"
    )
    result = mp.Recipe.load(tmp_path / "recipe.yaml")(mp.Image(pixels))
    mp.write(result, tmp_path / "out.ome.tif")
    np.testing.assert_array_equal(mp.Recipe.load(tmp_path / "out.ome.tif")(pixels), wanted)
    mp.write(mp.median(pixels, "disk:1"), tmp_path / "in.tif")
    assert (
        main(["sharpened", *(str(tmp_path / n) for n in ("in.tif", "b.tif")), "--sigma=1.5"]) == 0
    )
    np.testing.assert_array_equal(mp.read(tmp_path / "b.tif"), wanted)
    assert sharpened.declared.summary() == "Sharpen the edges."
    assert sharpened.declared.parameters()["sigma"].description == "The width of the blur."


def test_a_step_that_nothing_refers_to_stays_known(pixels):
    mp.step(margin=0, name="unkept")(lambda pixels: ~pixels)
    gc.collect()
    np.testing.assert_array_equal(mp.Recipe(["unkept"])(pixels), ~pixels)


def test_it_travels_to_another_process(pixels):
    made = sharpened.declared.create(sigma=1)
    assert pickle.loads(pickle.dumps(made)) == made
    local = mp.step(margin=0, name="divided")(lambda pixels, by=2: pixels // by)
    sent = cloudpickle.dumps(local(mp.Image(pixels), by=3))
    code = "import pickle, sys, numpy; print(numpy.array(pickle.load(sys.stdin.buffer)).sum())"
    done = subprocess.run([sys.executable, "-c", code], input=sent, capture_output=True, check=True)
    assert int(done.stdout) == (pixels // 3).sum()


def test_a_function_that_is_defined_again_replaces_the_first(pixels):
    results = []
    for shift in (1, 2):
        again = mp.step(margin=0, name="again")(lambda pixels, *_, s=shift: pixels >> s)
        results.append(again(da.from_array(pixels)))
    np.testing.assert_array_equal(da.compute(*results), [pixels >> 1, pixels >> 2])
    np.testing.assert_array_equal(mp.Recipe(["again"])(pixels), pixels >> 2)


@pytest.mark.parametrize(
    ("name", "function", "message"),
    [
        ("median", lambda pixels: pixels, "has a step called 'median'"),
        ("clash", lambda pixels, roi=1: pixels, "parameter called 'roi'"),
        ("shrinks", lambda pixels: pixels[1:], "must return real numbers of shape"),
        ("fails", lambda pixels: 1 / 0, "the step fails failed: ZeroDivisionError"),
    ],
)
def test_mistakes_are_named(pixels, name, function, message):
    with pytest.raises(ValueError, match=message):
        mp.step(margin=0, name=name)(function)(pixels)


def test_wrong_values_are_refused(pixels):
    with pytest.raises(ValueError, match="did you mean 'sigma'"):
        sharpened(pixels, sigam=2)
    with pytest.raises(ValueError, match="must be 0 or more"):
        sharpened(pixels, sigma=-1)


def test_a_librarys_function_is_a_step_as_it_stands(pixels):
    uniform = mp.step(ndimage.uniform_filter, margin=lambda size: size // 2)
    lazy = uniform(da.from_array(pixels, 30), size=5)
    np.testing.assert_array_equal(lazy, ndimage.uniform_filter(pixels, 5))
