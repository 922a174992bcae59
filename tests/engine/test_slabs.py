import math
import pickle
from typing import ClassVar

import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import napari_microprep as mp
from napari_microprep.display.channels import transposed
from napari_microprep.engine.box import Box
from napari_microprep.engine.cellwise import Mapped, by_slices
from napari_microprep.engine.execution import tiling
from napari_microprep.engine.execution.job import Job
from napari_microprep.engine.memory import check_memory
from napari_microprep.engine.raster import Raster
from napari_microprep.engine.steps.step import Step
from tests.engine.toy_steps import Highest

pytestmark = pytest.mark.filterwarnings("ignore:.*are odd")


class HighestAround(Step):
    """The maximum over a cuboid."""

    name: ClassVar[str] = "highest_around"
    across: int = 1
    along: int = 1

    def margin(self):
        return self.along, self.along

    def depth(self):
        return self.across

    def apply(self, tile, out):
        out[...] = self.whole(np.nan_to_num(tile.pixels))[tile.index]
        tile.report("are large", out > 250)

    def whole(self, volume):
        size = 2 * self.across + 1, 2 * self.along + 1, 2 * self.along + 1
        return ndimage.maximum_filter(volume, size, mode="nearest")


class Counted(Raster):
    """Counts the voxels that are read, and notes the largest number of slices in a row."""

    def __init__(self, array):
        super().__init__(array.shape, array.dtype, has_samples=False)
        self.array, self.reads = array, []

    def read(self, plane, box):
        self.reads.append(box.area)
        return self.array[(*plane, *box.slices)]

    def times(self):
        return sum(self.reads) / self.array.size


def stack(rng, shape=(9, 12, 14)):
    return rng.integers(0, 200, shape, np.uint8)


@pytest.fixture
def small_slabs(monkeypatch):
    monkeypatch.setattr(tiling, "SLAB_BYTES", 1)


@given(
    shape=st.tuples(*[st.integers(1, 9)] * 3),
    chunks=st.tuples(*[st.integers(1, 5)] * 3),
    reaches=st.lists(st.tuples(st.integers(0, 2), st.integers(0, 2)), min_size=1, max_size=3),
)
def test_a_chain_across_z_is_the_same_for_any_chunks(shape, chunks, reaches):
    pixels = stack(np.random.default_rng(0), shape)
    expected, lazy = pixels, mp.Image(da.from_array(pixels, chunks) + 0, axes="ZYX")
    for across, along in reaches:
        expected = HighestAround(across=across, along=along).whole(expected)
        flat = Highest(rows=along, columns=along)
        lazy = (HighestAround(across=across, along=along) if across else flat)(lazy)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tiling, "SLAB_BYTES", 1)
        np.testing.assert_array_equal(lazy.data.compute(), expected)
        np.testing.assert_array_equal(np.asarray(lazy), expected)


def by_tiles(image):
    tiles = list(tiling.map_tiles(lambda *tile: tile, image.raster, label=""))
    assert [tile[1:] for tile in tiles] == sorted(tile[1:] for tile in tiles)
    out = np.empty(image.shape, image.dtype)
    for pixels, plane, box in tiles:
        out[(*plane, *box.slices)] = pixels
    return out


def slice_by_slice(image):
    raster = by_slices(image.raster)
    return np.stack([raster.read(plane, raster.bounds) for plane in raster.all_planes()])


@pytest.mark.parametrize("read", [np.asarray, lambda i: i.data.compute(), by_tiles, slice_by_slice])
def test_a_chain_reads_each_voxel_at_most_three_times(rng, small_slabs, read):
    source, step = Counted(stack(rng, (60, 70, 1100))), HighestAround(across=2)
    image = step(mp.Image(source, axes="ZYX"))
    image = image.replace(raster=Mapped(np.negative, [image.raster], np.uint8))
    image = step(Highest(rows=0, columns=0)(step(image.cropped(Box(1, 1, 70, 1100)))).with_nan())
    expected = step.whole(step.whole(-step.whole(source.array)[:, 1:, 1:]))
    with Job().active():
        np.testing.assert_array_equal(read(image), expected)
    assert 1 < source.times() <= 3


@pytest.mark.parametrize("side", [64, 1600, 40_000])
@pytest.mark.parametrize("reach", [1, 8, 24])
def test_tasks_are_bounded_and_thick_enough(side, reach):
    volume = np.broadcast_to(np.uint16(0), (1600, side, side))
    raster = HighestAround(across=reach, along=reach)(mp.Image(volume, axes="ZYX")).raster
    rows, columns = (min(length, side) for length in tiling.tile_shape(raster))
    task = tiling.slab_thickness(raster, rows * columns), rows, columns
    read = math.prod(min(n + 2 * reach, most) for n, most in zip(task, volume.shape, strict=True))
    assert read <= 3 * math.prod(task)
    assert 2 * read < 128 << 20


def test_a_step_on_whole_planes_after_one_across_z_reads_in_slabs_too(rng, small_slabs):
    source, step = Counted(stack(rng, (40, 12, 14))), HighestAround(across=3)
    result = np.asarray(mp.fill_holes(step(mp.Image(source, axes="ZYX"))))
    np.testing.assert_array_equal(result, mp.fill_holes(step.whole(source.array)))
    assert source.times() <= 3


@pytest.mark.parametrize("z", [slice(None), slice(2, 7), slice(None, None, -2), 4])
def test_channels_are_selected_moved_and_projected_after_a_step_across_z(rng, small_slabs, z):
    pixels, step = stack(rng, (9, 2, 12, 14)), HighestAround()
    expected = np.stack([step.whole(pixels[:, c]) for c in range(2)], axis=1)
    result = step(mp.Image(pixels, axes="ZCYX"))
    np.testing.assert_array_equal(result.select(z=z), expected[z])
    np.testing.assert_array_equal(result.select(c=1, z=z), expected[z, 1])
    np.testing.assert_array_equal(transposed(result, [1, 0]), expected.swapaxes(0, 1))
    np.testing.assert_array_equal(mp.project(result, axis="Z"), expected.max(axis=0))
    np.testing.assert_array_equal(
        mp.project(result.replace(axes="ZTYX"), axis="T"), expected.max(axis=1)
    )
    one = HighestAround(only_channel="1")(mp.Image(pixels, axes="ZCYX"))
    np.testing.assert_array_equal(one, np.stack([pixels[:, 0], expected[:, 1]], axis=1))


def test_a_roi_is_a_prism_and_no_data_and_the_data_bar_stay(rng, small_slabs):
    pixels = stack(rng, (9, 12, 14)) + 1
    pixels[rng.random(pixels.shape) < 0.1] = 255
    image = mp.Image(pixels, axes="ZYX", nodata=255, data_bar=2)
    result = np.asarray(HighestAround(roi=mp.Roi.rectangle(1.5, 2.5, 11.5, 8.5))(image))
    whole = HighestAround().whole(np.where(pixels == 255, 0, pixels)[:, :10])
    expected = pixels.copy()
    expected[:, 2:10, 3:9] = whole[:, 2:, 3:9]
    np.testing.assert_array_equal(result, np.where(pixels == 255, 255, expected))


def test_colours_are_filtered_apart_across_z(rng):
    pixels, step = stack(rng, (5, 6, 7, 4)), HighestAround()
    expected = np.stack([*(step.whole(pixels[..., i]) for i in range(3)), pixels[..., 3]], -1)
    np.testing.assert_array_equal(step(mp.Image(pixels, axes="ZYXS")), expected)


def test_tallies_count_each_voxel_once(rng, small_slabs):
    pixels, step = rng.integers(0, 255, (20, 9, 9), np.uint8), HighestAround()
    first = Highest(rows=0, columns=0)(mp.Image(pixels, axes="ZYX"))
    with Job().active() as job:
        np.asarray(step(step(first)))
    large = np.sum(step.whole(pixels) > 250) + np.sum(step.whole(step.whole(pixels)) > 250)
    assert job.pixel_counts == {
        "are odd": (np.sum(pixels % 2), pixels.size),
        "are large": (large, 2 * pixels.size),
    }


def test_slabs_that_were_computed_ahead_are_not_pickled(rng):
    raster = by_slices(HighestAround(along=0)(mp.Image(stack(rng), axes="ZYX")).raster)
    raster.prepare()
    before = len(pickle.dumps(raster))
    first = raster.read((3,), raster.bounds)
    assert len(pickle.dumps(raster)) == before
    np.testing.assert_array_equal(
        pickle.loads(pickle.dumps(raster)).read((3,), raster.bounds), first
    )


def test_a_volume_that_cannot_fit_is_refused_with_the_figure():
    check_memory("label", (10, 10, 10), 9)
    with pytest.raises(ValueError, match=r"label needs 9,000,000\.0 GB .* at 9 bytes .* Crop"):
        check_memory("label", (100_000,) * 3, 9)
    huge = mp.Image(np.broadcast_to(np.uint8(0), (20_000,) * 3), axes="ZYX")
    HighestAround(across=50, along=50)(huge)
    with pytest.raises(ValueError, match="10001 x 10001 x 10001 voxels"):
        HighestAround(across=5000, along=5000)(huge)
