import pickle

import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import napari_microprep as mp
from napari_microprep.engine.box import Box
from napari_microprep.engine.execution.job import Job
from napari_microprep.engine.execution.tiling import map_tiles
from tests.engine.toy_steps import AboveLowest, Highest, Watched

pytestmark = pytest.mark.filterwarnings("ignore:.*are odd")


@given(
    shape=st.tuples(st.integers(1, 14), st.integers(1, 14)),
    chunks=st.tuples(st.integers(1, 6), st.integers(1, 6)),
    margins=st.lists(st.tuples(st.integers(0, 3), st.integers(0, 3)), min_size=1, max_size=3),
)
def test_a_chain_is_the_same_for_any_chunks(shape, chunks, margins):
    pixels = np.random.default_rng(0).integers(0, 255, shape, np.uint8)
    expected, lazy = pixels, da.from_array(pixels, chunks)
    for rows, columns in margins:
        step = Highest(rows=rows, columns=columns)
        expected, lazy = step.whole(expected), step.run(lazy)
    assert lazy.chunks == da.from_array(pixels, chunks).chunks
    np.testing.assert_array_equal(lazy.compute(), expected)


def test_a_chain_reads_its_source_once_with_the_summed_margin(rng):
    source = Watched(rng.integers(0, 255, (100, 100), np.uint8))
    roi = mp.Roi.ellipse(0, 0, 99, 99)
    result = Highest(rows=3, roi=roi)(Highest(rows=2, columns=4, roi=roi)(mp.Image(source)))
    result.raster.read((), Box(40, 40, 50, 50))
    assert source.reads == [Box(35, 35, 55, 55)]


def test_steps_on_our_own_dask_arrays_fuse_too(rng):
    first = Highest().run(mp.Image(rng.random((50, 50))).data)
    assert len(Highest().run(first).dask) == len(first.dask) == 2


def test_each_block_of_a_foreign_dask_array_is_computed_once(rng):
    calls = []
    blocks = da.from_array(rng.random((30, 30)), 10).map_blocks(
        lambda block: calls.append(1) or block, meta=np.empty((0, 0))
    )
    lazy = Highest().run(blocks)
    assert not calls
    lazy.compute()
    assert len(calls) == 9


def test_a_global_step_prepares_late_and_once(rng):
    AboveLowest.preparations.clear()
    pixels = rng.integers(7, 255, (40, 40), np.uint8)
    lazy = Highest().run(AboveLowest().run(da.from_array(pixels, 8)))
    assert not AboveLowest.preparations
    np.testing.assert_array_equal(lazy.compute(), Highest().whole(pixels - pixels.min()))
    assert len(AboveLowest.preparations) == 1


@pytest.mark.parametrize("wrap", [np.asarray, lambda a: da.from_array(a, (2, 17, 20, 3)), mp.Image])
def test_planes_and_colours_are_filtered_apart_and_alpha_passes(rng, wrap):
    pixels = rng.integers(0, 255, (3, 40, 45, 4), np.uint8)
    given_image, untouched = wrap(pixels), pixels.copy()
    result = Highest().run(given_image)
    assert type(result) is type(given_image)
    result = np.asarray(result)
    for z, channel in np.ndindex(3, 3):
        np.testing.assert_array_equal(
            result[z, ..., channel], Highest().whole(pixels[z, ..., channel])
        )
    np.testing.assert_array_equal(result[..., 3], pixels[..., 3])
    np.testing.assert_array_equal(pixels, untouched)


def test_rgb_overrides_the_guess(rng):
    pixels = rng.integers(0, 255, (5, 6, 3), np.uint8)
    np.testing.assert_array_equal(Highest().run(pixels)[2], Highest().whole(pixels[2]))
    colour = Highest().run(pixels, rgb=True)
    np.testing.assert_array_equal(colour[..., 1], Highest().whole(pixels[..., 1]))
    with pytest.raises(ValueError, match="not colour"):
        Highest().run(pixels[..., 0], rgb=True)


@pytest.mark.parametrize("chunks", [7, 60])
def test_inside_a_roi_is_the_whole_result_and_outside_the_input(rng, chunks):
    pixels = rng.integers(0, 255, (50, 60), np.uint8)
    rois = [mp.Roi.rectangle(-4, 2.5, 9.5, 19.5), mp.Roi.ellipse(19.7, 29.7, 40.3, 50.3)]
    y, x = np.indices(pixels.shape)
    inside = ((y < 10) & (x >= 3) & (x < 20)) | (np.hypot(y - 30, x - 40) <= 10.3)
    result = Highest(rows=2, roi=rois).run(da.from_array(pixels, chunks))
    np.testing.assert_array_equal(result, np.where(inside, Highest(rows=2).whole(pixels), pixels))


def test_the_data_bar_is_untouched_and_takes_no_part(rng):
    pixels = rng.integers(10, 200, (30, 20), np.uint8)
    pixels[25:] = [0, 255] * 10
    result = np.asarray(Highest()(AboveLowest()(mp.Image(pixels, data_bar=5))))
    np.testing.assert_array_equal(result[25:], pixels[25:])
    np.testing.assert_array_equal(result[:25], Highest().whole(pixels[:25] - pixels[:25].min()))


def test_tallies_count_each_pixel_once_despite_later_margins_and_passes(rng):
    pixels = rng.integers(0, 255, (40, 40), np.uint8)
    first = Highest()(mp.Image(pixels))
    chain = mp.erosion(AboveLowest()(first), mp.footprints.square(5)).cropped(Box(5, 6, 35, 40))
    with Job().active() as job:
        list(map_tiles(lambda *_: None, chain.raster, label="", shape=(8, 8)))
    odd = np.count_nonzero(Highest().whole(pixels)[5:35, 6:] % 2)
    assert job.pixel_counts == {"are odd": (odd, 30 * 34)}


def test_a_prepared_chain_pickles_with_its_state(rng):
    result = AboveLowest()(mp.Image(rng.integers(9, 99, (8, 8))))
    expected = np.asarray(result)
    AboveLowest.preparations.clear()
    np.testing.assert_array_equal(np.asarray(pickle.loads(pickle.dumps(result))), expected)
    assert not AboveLowest.preparations


def test_big_endian_and_strided_arrays_are_read_rightly(rng):
    pixels = rng.integers(0, 60000, (20, 40)).astype(">u2")[:, ::-2]
    np.testing.assert_array_equal(mp.delineate(pixels, 500), mp.delineate(pixels.astype("u2"), 500))


@pytest.mark.parametrize(
    ("image", "cause"),
    [
        (np.zeros(5), "rows and columns"),
        (np.zeros((0, 5)), "rows and columns"),
        (np.array([["a"]]), "must hold numbers"),
        (np.zeros((3, 3), complex), "complex128"),
        ("ore.tif", "not the path"),
    ],
)
def test_what_is_no_image_is_refused(image, cause):
    with pytest.raises(ValueError, match=cause):
        mp.invert(image)


def test_a_margin_beyond_the_limit_is_refused_at_once():
    with pytest.raises(ValueError, match="limit is 8192"):
        Highest(rows=5000)(Highest(rows=5000)(mp.Image(np.zeros((4, 4)))))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"axes": "ZYX"}, "do not fit"),
        ({"data_bar": 4}, "data bar"),
        ({"pixel_size": (0, 1)}, "positive"),
    ],
)
def test_an_image_checks_its_description(options, cause):
    with pytest.raises(ValueError, match=cause):
        mp.Image(np.zeros((4, 4)), **options)


def test_small_chunks_under_a_wide_margin_are_computed_together(monkeypatch):
    pixels, step = np.random.default_rng(0).random((700, 90)), Highest(rows=40, columns=1)
    calls, apply = [], Highest.apply
    monkeypatch.setattr(Highest, "apply", lambda *arguments: calls.append(apply(*arguments)))
    lazy = da.from_array(pixels, (10, 45))
    result = step.run(lazy)
    assert result.chunks == lazy.chunks
    np.testing.assert_array_equal(result.compute(), step.whole(pixels))
    assert len(calls) == 3 * 2


@pytest.mark.parametrize("wrap", [np.asarray, mp.Image])
def test_a_warning_names_the_line_of_the_user(wrap):
    with pytest.warns(UserWarning, match="were clipped") as caught:
        np.asarray(mp.convolve(wrap(np.full((4, 4), 200, np.uint8)), [[2]]))
    with pytest.warns(UserWarning, match="larger than the image") as more:
        mp.gaussian_background(wrap(np.ones((4, 4))), 21)
    assert {warning.filename for warning in [*caught, *more]} == {__file__}


@pytest.mark.parametrize("roi", [None, mp.Roi.ellipse(0, 0, 30, 30)])
def test_what_a_step_reports_passes_once_through_a_reconstruction(roi):
    pixels = np.random.default_rng(0).integers(0, 255, (40, 50), np.uint8)
    filled = mp.fill_holes(mp.convolve(mp.Image(pixels), [[2]]), roi=roi)
    with Job().active() as job:
        np.asarray(mp.delineate(filled, "auto"))  # which looks at the result before it is wanted
    assert job.pixel_counts["were clipped"] == pytest.approx((np.sum(pixels > 127), pixels.size))


def test_a_calibration_of_numpy_numbers_can_be_saved(tmp_path):
    image = mp.Image(np.eye(4), pixel_size=np.float32([0.5, 2]), data_bar=np.int64(1))
    mp.write(image, tmp_path / "image.ome.tif")
    saved = mp.read(tmp_path / "image.ome.tif")
    assert (saved.pixel_size, saved.data_bar) == ((0.5, 2), 1)


@pytest.mark.parametrize(
    "wrong", [{"pixel_size": ("a", "b")}, {"data_bar": 1.5}, {"data_bar": None}, {"axes": "XYX"}]
)
def test_an_image_refuses_a_wrong_description(wrong):
    with pytest.raises(ValueError, match=next(iter(wrong))):
        mp.Image(np.zeros((2, 5, 5)), **wrong)


def test_a_persisted_result_is_not_computed_again():
    source = Watched(np.eye(20, dtype=np.uint8))
    lazy = Highest()(mp.Image(source)).data
    persisted = lazy.persist(scheduler="synchronous")
    source.reads.clear()
    Highest().run(persisted).compute()
    assert not source.reads
