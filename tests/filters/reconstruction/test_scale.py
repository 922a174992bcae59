"""Chunks, cells and clusters change neither the result nor, by much, the work."""

import pickle

import dask.array as da
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal
from scipy import ndimage

import napari_microprep as mp
from napari_microprep.engine.box import Box
from napari_microprep.engine.execution.job import Cancelled, Job
from napari_microprep.engine.raster import ArrayRaster
from napari_microprep.engine.steps.preview import Previewer
from napari_microprep.filters.reconstruction import base, steps
from tests.filters.reconstruction.support import ONE_WAY, by_definition, cells_of, noise, serpentine


class Counted(ArrayRaster):
    """Counts how many times over it has been read."""

    def __init__(self, array):
        super().__init__(array)
        self.areas = []

    def read(self, plane, box):
        self.areas.append(box.area)
        return super().read(plane, box)

    @property
    def passes(self):
        return sum(self.areas) / self.bounds.area


@pytest.fixture
def blobs(rng):
    return ndimage.gaussian_filter(rng.integers(0, 256, (192, 256), np.uint8), 1.5)


@pytest.mark.parametrize("chunks", [1, (1, 11), (9, 1), 5, ((2, 6, 1), (10, 1))])
@pytest.mark.parametrize("side", [None, 1, 4])
def test_any_chunks(rng, chunks, side):
    mask = noise(rng, (9, 11), np.uint8)
    marker = mask * (rng.random(mask.shape) < 0.05)
    with cells_of(side):
        result = mp.reconstruction(da.from_array(marker, 4), da.from_array(mask, chunks))
        assert isinstance(result, da.Array)
        assert_array_equal(result.compute(), by_definition(marker, mask), strict=True)


def test_nothing_is_read_until_it_is_wanted(blobs):
    source = Counted(blobs)
    with cells_of(32):
        assert mp.fill_holes(mp.Image(source)).data.shape == blobs.shape
    assert source.passes == 0


@pytest.mark.parametrize(
    ("connectivity", "most"),
    [(8, 2.4), (4, 2.4), (ONE_WAY["cross and corner"], 3.6), (ONE_WAY["no way up"], 3.6)],
)
@pytest.mark.parametrize("size", [128, 320])
def test_a_path_that_winds_through_every_cell_takes_a_fixed_number_of_passes(
    connectivity, most, size
):
    source = Counted(serpentine(size))
    with cells_of(32):
        result = np.asarray(
            mp.reconstruction([(0, 0)], mp.Image(source), connectivity=connectivity)
        )
    assert_array_equal(result, source.array)
    assert source.passes < most


def test_a_wide_path_with_no_step_that_leads_back():
    source = Counted(np.kron(serpentine(64), np.ones((3, 3), np.uint8)))
    with cells_of(32):
        result = mp.reconstruction([(0, 0)], mp.Image(source), connectivity=ONE_WAY["triangle"])
        result = np.asarray(result)
    assert source.passes < 5
    assert result[-5].all()
    assert_array_equal(
        result, mp.reconstruction([(0, 0)], source.array, connectivity=ONE_WAY["triangle"])
    )


def test_a_winding_path_in_chunks_is_filled_up_to_its_narrows():
    path = serpentine(64)
    path[32, 20] = 90
    marker = np.zeros_like(path)
    marker[0, 0] = 200
    expected = path.copy()
    expected[32, 20:], expected[33:] = 90, path[33:].clip(max=90)
    assert_array_equal(mp.reconstruction(marker, da.from_array(path, 8), connectivity=4), expected)


def test_an_image_that_fits_is_read_once(blobs):
    source = Counted(blobs)
    np.asarray(mp.fill_holes(mp.Image(source)))
    assert source.passes == 1


def test_small_reads_with_a_later_margin_solve_each_cell_once(blobs):
    source = Counted(blobs)
    with cells_of(64):
        chain = mp.erosion(mp.fill_holes(mp.Image(source)), "square:5").raster
        expected = mp.erosion(mp.fill_holes(blobs), "square:5")
        for box in chain.bounds.split(16, 16):
            assert_array_equal(chain.read((), box), expected[box.slices])
    assert source.passes < 2.2


def test_bands_that_cut_through_cells_solve_each_once_and_then_let_it_go(blobs):
    source = Counted(blobs)
    with cells_of(64):
        raster = mp.fill_holes(mp.Image(source)).raster
        bands = [raster.read((), band) for band in raster.bounds.split(25, 256)]
    assert source.passes < 2.2
    assert_array_equal(np.vstack(bands), mp.fill_holes(blobs))
    raster.read((), raster.bounds)
    assert source.passes > 3


@pytest.mark.parametrize("side", [None, 16])
def test_stacks_colours_alpha_roi_and_data_bar(rng, side):
    pixels = noise(rng, (2, 40, 37, 4), np.uint8)
    image, roi = mp.Image(pixels, axes="ZYXS", data_bar=5), mp.Roi.ellipse(4, 4, 45, 30)
    expected = pixels.copy()
    for z, channel in np.ndindex(2, 3):
        expected[z, :35, :, channel] = mp.fill_holes(pixels[z, :35, :, channel])
    inside = roi.mask(image.raster.bounds)[..., np.newaxis]
    with cells_of(side):
        assert_array_equal(mp.fill_holes(image), expected)
        assert_array_equal(mp.fill_holes(image, roi=roi), np.where(inside, expected, pixels))


def test_a_red_image_stays_red(blobs):
    red = np.dstack([blobs, 0 * blobs, 0 * blobs])
    result = mp.closing_by_reconstruction(red, "disk:3")
    assert_array_equal(result[..., 0], mp.closing_by_reconstruction(blobs, "disk:3"))
    assert not result[..., 1:].any()


def test_a_cancelled_run_can_be_repeated(blobs):
    job = Job(on_progress=lambda label, done, total: done == 3 and job.cancel())
    with cells_of(32):
        result = mp.fill_holes(mp.Image(blobs))
        with job.active(), pytest.raises(Cancelled):
            np.asarray(result)
        assert_array_equal(result, mp.fill_holes(blobs))


def test_a_prepared_result_pickles_without_its_pixels(blobs, tmp_path):
    tifffile.imwrite(tmp_path / "in.tif", np.tile(blobs, (4, 4)))
    with cells_of(256):
        result = mp.fill_holes(mp.read(tmp_path / "in.tif"))
        expected = np.asarray(result)
    sent = pickle.dumps(result.raster)
    assert len(sent) < expected.nbytes / 20
    assert_array_equal(pickle.loads(sent).read((), result.content), expected)


def test_on_a_cluster(blobs, tmp_path):
    distributed = pytest.importorskip("distributed")
    tifffile.imwrite(tmp_path / "in.tif", blobs)
    expected = mp.opening_by_reconstruction(blobs, "disk:4")
    options = {"n_workers": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        distributed.LocalCluster(**options) as cluster,
        distributed.Client(cluster) as client,
        cells_of(64),
    ):
        result = mp.opening_by_reconstruction(mp.read(tmp_path / "in.tif"), "disk:4")
        result.raster.prepare()
        done = client.run(lambda dask_worker: dask_worker.state.executed_count)
        assert sum(done.values()) >= 12
        assert_array_equal(result.data.compute(), expected)


def test_a_preview_is_exact_when_that_is_cheap(blobs):
    view = Box(50, 60, 90, 100)
    preview = Previewer().preview(mp.Image(blobs), [steps.FillHoles.create()], view)
    assert preview.exact
    assert_array_equal(preview.after, mp.fill_holes(blobs)[view.slices])


def test_a_preview_of_a_large_image_reads_only_near_the_view(blobs, monkeypatch):
    monkeypatch.setattr(base, "EXACT_PREVIEW_BYTES", 0)
    source, view = Counted(np.tile(blobs, (10, 8))), Box(900, 900, 1000, 1000)
    step = steps.OpeningByReconstruction.create(footprint="disk:4")
    preview = Previewer().preview(mp.Image(source), [step], view)
    assert not preview.exact
    assert source.passes < 0.12
    assert (preview.after == step.run(source.array)[view.slices]).mean() > 0.99


@pytest.mark.parametrize("marker", ["points", "region", "image"])
def test_a_zoomed_out_preview_finds_its_marker(marker, monkeypatch):
    monkeypatch.setattr(base, "EXACT_PREVIEW_BYTES", 0)
    image = np.zeros((3100, 3100), np.uint8)
    image[100:300, 100:300] = image[2000:2200, 2500:2700] = 9
    roi = mp.Roi.rectangle(2100, 2600, 2110, 2610)
    forms = {"points": [(2100, 2600)], "region": roi, "image": roi.mask(Box(0, 0, 3100, 3100))}
    step = steps.Reconstruction.create(marker=forms[marker])
    preview = Previewer().preview(mp.Image(image), [step], Box(0, 0, 3100, 3100))
    assert preview.scale == (2, 2)
    image[:1000] = 0
    assert_array_equal(preview.after, image[::2, ::2])
