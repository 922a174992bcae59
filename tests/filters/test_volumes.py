"""The local and the geodesic filters in 3-D, beside SciPy, scikit-image or a plain definition."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage
from skimage import filters, morphology, segmentation

import napari_microprep as mp
from napari_microprep.engine.slices import Slices
from napari_microprep.engine.steps.preview import Previewer
from napari_microprep.filters.footprint import as_rows
from napari_microprep.filters.morphology.steps import Operator
from napari_microprep.filters.reconstruction.steps import FillHoles
from tests.filters.definitions import limits, noise

ball, cube = mp.footprints.ball, mp.footprints.cube
SHAPE = 9, 11, 13
seeds = st.integers(0, 2**32).map(np.random.default_rng)
few = settings(max_examples=25)


def stack(pixels, step=1.0, **options):
    return mp.Image(pixels, axes="ZYX", spacing={"Z": step}, **options)


def in_pieces(image, thickness=2, rows=5, columns=6):
    """The result computed piece by piece, each from its own margin; it must equal the whole."""
    raster, out = image.raster, np.empty(image.shape, image.dtype)
    for slices in Slices(0, 0, len(out)).split(thickness):
        for box in raster.bounds.split(rows, columns):
            out[slices.start : slices.stop, *box.slices] = raster.read_slab((0,), slices, box)
    np.testing.assert_array_equal(out, np.asarray(image))
    return out


def random_footprint(rng):
    shape = rng.integers(1, 5, 3)
    mask = rng.random(shape) < rng.choice([0.3, 0.7, 1])
    mask[tuple(rng.integers(shape))] = True
    return mp.footprints.Footprint(mask, anchor=rng.integers(shape))


def neighbourhoods(pixels, offsets, **padding):
    padded = np.pad(pixels, 4, **padding)
    windows = (tuple(map(slice, at, at + pixels.shape)) for at in offsets + 4)
    return np.stack([padded[window] for window in windows])


@few
@given(seeds)
def test_erosion_and_dilation_by_any_footprint(rng):
    pixels = noise(rng, SHAPE, rng.choice(["bool", "uint8", "int16", "float32"]))
    footprint, (low, high) = random_footprint(rng), limits(pixels.dtype)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(as_rows, "_BLOCK_ROWS", 4)
        patch.setattr(as_rows, "_BLOCK_BYTES", 8)
        np.testing.assert_array_equal(
            in_pieces(mp.erosion(stack(pixels), footprint)),
            neighbourhoods(pixels, footprint.offsets(), constant_values=high).min(axis=0),
        )
        np.testing.assert_array_equal(
            in_pieces(mp.dilation(stack(pixels), footprint)),
            neighbourhoods(pixels, -footprint.offsets(), constant_values=low).max(axis=0),
        )


@pytest.mark.parametrize("radius", [1, 3])
def test_the_operators_by_a_ball_are_those_of_scikit_image(rng, radius):
    pixels, theirs = noise(rng, SHAPE, "uint8"), morphology.ball(radius)
    np.testing.assert_array_equal(ball(radius), theirs)
    for ours, peer in (
        (mp.opening, morphology.opening),
        (mp.closing, morphology.closing),
        (mp.top_hat, morphology.white_tophat),
    ):
        expected = peer(pixels, theirs, mode="ignore")
        np.testing.assert_array_equal(in_pieces(ours(stack(pixels), ball(radius))), expected)
        np.testing.assert_array_equal(ours(pixels, theirs), expected)


def test_a_ball_is_round_in_the_specimen_and_an_array_is_taken_as_it_is():
    point = np.zeros((11, 11, 11), bool)
    point[5, 5, 5] = True
    z, y, x = np.indices(point.shape) - 5
    image = stack(point, 1.0, pixel_size=(0.75, 0.5))
    round_one = (2 * z) ** 2 + (1.5 * y) ** 2 + x**2 <= 16
    np.testing.assert_array_equal(mp.dilation(image, ball(4)), round_one)
    np.testing.assert_array_equal(mp.dilation(image, ball(4).mask), z**2 + y**2 + x**2 <= 16)
    assert np.asarray(mp.dilation(stack(point, 3.0), ball(1))).sum() == 5


def test_colours_and_no_data_take_no_part_in_each_other(rng):
    pixels = rng.integers(1, 255, (*SHAPE, 3), np.uint8)
    pixels[gaps := rng.random(SHAPE) < 0.2] = 0
    result = np.asarray(mp.erosion(mp.Image(pixels, axes="ZYXS", nodata=0), cube(3)))
    filled = np.where(gaps[..., None], 255, pixels)
    expected = ndimage.minimum_filter(filled, (3, 3, 3, 1), mode="nearest")
    np.testing.assert_array_equal(result, expected * ~gaps[..., None])


def test_a_picture_without_slices_is_refused():
    for call in (
        lambda image: mp.erosion(image, ball(1)),
        lambda image: mp.gaussian_blur(image, 1, volume=True),
        lambda image: mp.delineate(image, volume=True),
        lambda image: mp.fill_holes(image, connectivity=6),
    ):
        with pytest.raises(ValueError, match="axes are YX"):
            call(np.zeros((5, 5)))


@few
@given(seeds, st.sampled_from([0, 30, 50, 100]))
def test_percentiles_leave_out_what_has_no_data(rng, q):
    pixels = rng.integers(1, 200, SHAPE).astype(rng.choice(["uint8", "float32"]))
    pixels[gaps := rng.random(SHAPE) < rng.choice([0, 0.3])] = 0
    footprint = rng.choice(np.array([random_footprint(rng), "cube:7", "cube:9"], object))
    offsets = mp.footprints.as_footprint(footprint).offsets()
    values = np.sort(neighbourhoods(np.where(gaps, np.nan, pixels), offsets, mode="edge"), axis=0)
    known = np.count_nonzero(values == values, axis=0)
    ranks = np.minimum(known * q // 100, known - 1)[np.newaxis]
    expected = np.where(gaps | (known == 0), pixels, np.take_along_axis(values, ranks, 0)[0])
    result = mp.percentile(stack(pixels, nodata=0), footprint, q)
    np.testing.assert_array_equal(in_pieces(result, 5, 7, 13), expected)


def test_the_median_of_a_cube_is_that_of_scipy(rng):
    pixels = noise(rng, SHAPE, "uint8")
    expected = ndimage.median_filter(pixels, 3, mode="nearest")
    np.testing.assert_array_equal(in_pieces(mp.median(stack(pixels), cube(3))), expected)
    np.testing.assert_array_equal(mp.median(pixels, "square:3", radius_z=1), expected)


@pytest.mark.parametrize("dtype", ["uint8", "float32"])
@pytest.mark.parametrize("footprint", ["square:3", "disk:2"])
def test_delineation(rng, dtype, footprint):
    pixels = expected = rng.integers(0, 100, SHAPE).astype(dtype)
    mask = mp.footprints.as_footprint(footprint).in_volume().mask
    for _ in range(2):
        low = ndimage.minimum_filter(expected, footprint=mask, mode="constant", cval=255)
        high = ndimage.maximum_filter(expected, footprint=mask, mode="constant")
        nearer = np.where(expected - low < high - expected, low, high)
        expected = np.where(high - low >= 92, nearer, expected)
    result = mp.delineate(stack(pixels), 92, footprint=footprint, iterations=2, volume=True)
    np.testing.assert_array_equal(in_pieces(result), expected)


def test_the_automatic_choices_clear_the_noise_of_a_volume(rng):
    z = np.indices((30, 40, 40))[0]
    halo = np.select([z < 15, z == 15], [60, 100], 180)
    image = stack((halo + rng.normal(0, 3, z.shape)).astype(np.uint8))
    result, pixels = np.asarray(mp.delineate(image, "auto", volume=True)), np.asarray(image)
    assert result[15].max() < 70
    np.testing.assert_array_equal(result[:13], pixels[:13])
    edges = np.asarray(mp.edge_map(image, volume=True))
    assert edges[14:17].any(axis=0).all()
    assert edges.sum() < 1.05 * 40 * 40


def test_gaussians_are_round_in_the_specimen(rng):
    pixels = rng.random(SHAPE)
    image, sigmas = stack(pixels, 0.75, pixel_size=(0.6, 0.5)), (1.6 / 1.5, 1.6 / 1.2, 1.6)
    blurred = in_pieces(mp.gaussian_blur(image, 1.6, volume=True))
    np.testing.assert_allclose(blurred, ndimage.gaussian_filter(pixels, sigmas, mode="nearest"))
    bends = in_pieces(mp.laplacian_of_gaussian(stack(pixels), 1.6, volume=True))
    expected = ndimage.gaussian_laplace(pixels, 1.6, mode="nearest")
    np.testing.assert_allclose(bends, expected, atol=1e-12)
    mask = in_pieces(mp.local_threshold(stack(pixels), 7, volume=True))
    np.testing.assert_array_equal(mask, pixels > filters.threshold_local(pixels, 7))


@pytest.mark.parametrize("dtype", ["bool", "uint8", "int16", "int32", "float32"])
@pytest.mark.parametrize("shape", [SHAPE, (1, 9, 1), (4, 2, 3)])
def test_a_blur_of_any_type_and_shape_is_the_rounded_mean(rng, dtype, shape):
    pixels = noise(rng, shape, dtype)
    exact = ndimage.gaussian_filter(pixels.astype(float), 1, mode="nearest")
    result = in_pieces(mp.gaussian_blur(stack(pixels), 1, volume=True))
    np.testing.assert_allclose(result, exact, atol=1e-3 if dtype == "float32" else 0.51)


@pytest.mark.parametrize("shape", [(1, 1, 1), (3, 2, 1), (2, 1, 5), (3, 40, 120), (2, 3, 2100)])
def test_the_kernel_for_a_cube_of_3_equals_the_general_way(rng, shape):
    pixels = noise(rng, shape, "uint8")
    quick = mp.delineate(stack(pixels), 200, volume=True)
    expected = mp.delineate(pixels.astype("f4"), 200, volume=True, rgb=False)
    np.testing.assert_array_equal(in_pieces(quick, 2, 30, 100), expected)


@pytest.mark.parametrize("step", [2.0, 5.0, 20.0])
def test_the_laplacian_is_per_pixel_along_x_and_0_where_flat(step):
    z, y, x = np.indices((15, 21, 21))
    bowl = 1000.0 + (step * z) ** 2 + y**2 + x**2
    bends = mp.laplacian_of_gaussian(stack(bowl, step), 2, volume=True)
    assert np.asarray(bends)[7, 10, 10] == pytest.approx(6, rel=0.01)


@pytest.mark.parametrize("shape", [(3, 2, 3), (2, 3, 3), (1, 3, 3)])
def test_convolution(rng, shape):
    pixels, kernel = rng.random(SHAPE), rng.normal(size=shape)
    result = in_pieces(mp.convolve(stack(pixels), kernel))
    np.testing.assert_allclose(result, ndimage.convolve(pixels, kernel, mode="nearest"))


def diffused(pixels, sides, steps, gain, conductance):
    """`conductance` takes the values on the two sides of each face, and its distance."""
    values = pixels
    for _ in range(steps):
        change = np.zeros_like(values)
        for axis, side in enumerate(sides):
            along, into = np.moveaxis(values, axis, 0), np.moveaxis(change, axis, 0)
            flux = conductance(along[:-1], along[1:], side) * np.diff(along, axis=0) / side**2
            into[:-1] += np.nan_to_num(flux)
            into[1:] -= np.nan_to_num(flux)
        values = values + gain * change
    return values


@pytest.mark.filterwarnings("ignore:invalid value")
@pytest.mark.parametrize("step", [1.0, 2.5])
def test_the_three_diffusions(rng, step):
    pixels, sides, theta = noise(rng, SHAPE, "float64", nan=0.05), (step, 1, 1), 0.1
    image, options = stack(pixels, step), {"dt": 0.15, "volume": True}
    np.testing.assert_allclose(
        in_pieces(mp.perona_malik(image, 3, k=90, **options)),
        diffused(pixels, sides, 3, 0.15, lambda a, b, d: np.exp(-(((b - a) / d / 90) ** 2))),
    )
    turned, options = 0.15 * np.exp(1j * theta), {**options, "theta": theta, "output": "complex"}
    np.testing.assert_allclose(
        in_pieces(mp.complex_diffusion(image, 3, **options)),
        diffused(pixels + 0j, sides, 3, turned, lambda *_: 1),
    )

    def slowed(a, b, _):
        return sum(0.5 / (1 + (each.imag / theta / 20) ** 2) for each in (a, b))

    np.testing.assert_allclose(
        in_pieces(mp.ramp_preserving_diffusion(image, 3, k=20, **options)),
        diffused(pixels + 0j, sides, 3, turned, slowed),
    )


@pytest.mark.parametrize("step", [0.5, 1.0, 3.0])
def test_the_default_step_is_stable_in_any_volume_and_a_longer_one_is_refused(step):
    board = stack(np.indices(SHAPE).sum(axis=0) % 2 * 1.0, step)
    assert np.ptp(np.asarray(mp.perona_malik(board, 30, k=1e6, volume=True))) < 0.1
    with pytest.raises(ValueError, match="unstable in this volume"):
        mp.complex_diffusion(board, dt=0.24, volume=True)


def test_edges_outline_a_ball_in_any_pieces():
    distance = np.sqrt(((np.indices((21, 21, 21)) - 10.2) ** 2).sum(axis=0))
    edges = mp.edge_map(stack(100.0 * (distance < 7)), 2, threshold=30, volume=True)
    edges = in_pieces(edges, 8, 12, 12)
    assert np.abs(distance[edges] - 7).max() < 1.5  # a curved edge lies a little outside
    assert ndimage.label(~edges)[1] == 2


@pytest.mark.parametrize(("connectivity", "rank"), [(6, 1), (18, 2), (26, 3)])
def test_reconstruction_is_that_of_scikit_image(rng, connectivity, rank):
    pixels, near = noise(rng, SHAPE, "uint8"), ndimage.generate_binary_structure(3, rank)
    marker = np.where(rng.random(SHAPE) < 0.01, pixels, 0).astype(np.uint8)
    result = mp.reconstruction(marker, stack(pixels), connectivity=connectivity)
    np.testing.assert_array_equal(result, morphology.reconstruction(marker, pixels, footprint=near))
    once = mp.geodesic_dilation(marker, stack(pixels), connectivity=connectivity)
    grown = ndimage.grey_dilation(marker, footprint=near, mode="constant")
    np.testing.assert_array_equal(in_pieces(once), np.minimum(grown, pixels))
    solid = rng.random(SHAPE) < (0.7 if rank == 1 else 0.92)
    filled = ndimage.binary_fill_holes(solid, near)
    assert (filled != solid).any()
    np.testing.assert_array_equal(mp.fill_holes(solid, connectivity=connectivity), filled)
    labels = stack(solid * np.uint8(7), labels=True)
    np.testing.assert_array_equal(mp.fill_holes(labels, connectivity=connectivity), 7 * filled)
    inner = segmentation.clear_border(ndimage.label(~solid, near)[0]) > 0
    np.testing.assert_array_equal(mp.clear_border(~solid, connectivity=connectivity), inner)
    labels = stack(~solid * np.uint8(7), labels=True)
    np.testing.assert_array_equal(mp.clear_border(labels, connectivity=connectivity), 7 * inner)


def test_a_marker_above_the_volume_spreads_once_before_it_is_cut_down():
    pixels, marker = np.array([[0, 5, 9, 0, 9], [7, 0, 0, 0, 0]], np.uint8).reshape(2, 5, 1, 1)
    result = mp.reconstruction(marker, pixels, volume=True)
    assert result.ravel().tolist() == [0, 5, 5, 0, 0]


def test_an_opening_by_reconstruction_with_a_ball_is_of_the_volume(rng):
    pixels = noise(rng, SHAPE, "uint8")
    eroded = morphology.erosion(pixels, morphology.ball(1), mode="ignore")
    expected = morphology.reconstruction(eroded, pixels)
    np.testing.assert_array_equal(mp.opening_by_reconstruction(pixels, ball(1)), expected)
    result = mp.opening_by_reconstruction(pixels, "disk:1", volume=True)
    np.testing.assert_array_equal(result, expected)


def test_a_seed_with_a_z_lies_in_one_slice():
    rods = np.zeros((2, 7, 5, 5), bool)
    rods[:, :3, 2, 2] = rods[:, 4:, 2, 2] = True
    kept = np.asarray(mp.reconstruction([(5, 2, 2)], mp.Image(rods, axes="TZYX"), volume=True))
    assert kept[:, :, 2, 2].tolist() == [[0, 0, 0, 0, 1, 1, 1]] * 2


def test_the_preview_of_a_volume_is_the_exact_slice(monkeypatch):
    monkeypatch.setattr("napari_microprep.filters.reconstruction.base.EXACT_PREVIEW_BYTES", 0)
    pipe = np.ones((5, 7, 7), bool)
    pipe[:, 1, 1] = pipe[1:4, 4, 4] = False
    image = stack(pipe)
    preview = Previewer().preview(image, [FillHoles.create(volume=True)], image.content, (2,))
    assert preview.exact
    assert np.argwhere(~preview.after).tolist() == [[1, 1]]


def test_a_volume_that_does_not_fit_is_refused_at_once():
    huge = stack(np.broadcast_to(np.uint8(0), (20_000,) * 3))
    with pytest.raises(ValueError, match=r"8 bytes for each .* Crop"):
        mp.fill_holes(huge, volume=True)


@few
@given(seeds, st.sampled_from([mp.erosion, mp.dilation, mp.opening]), st.booleans())
def test_all_labels_at_once_equal_each_label_by_itself(rng, function, flat):
    coarse = rng.integers(-2, 9, (5, 6, 7)) * (rng.random((5, 6, 7)) < rng.choice([0.1, 0.6]))
    ids = np.kron(coarse, np.ones((2, 2, 2), int)).astype(np.int16)
    ids[rng.random(ids.shape) < rng.choice([0, 0.1])] = 99
    shapes = (
        ["disk:3", "square:5", "line:5,30"] if flat else ["ball:2", "cube:3", random_footprint(rng)]
    )
    footprint, iterations = shapes[rng.integers(3)], int(rng.integers(1, 3))
    image = stack(ids, float(rng.choice([1, 2])), labels=True, nodata=99)
    result = in_pieces(function(image, footprint, iterations=iterations), 5, 7, 14)
    with pytest.MonkeyPatch.context() as patch:
        for operator in Operator.__subclasses__():
            patch.setattr(operator, "apply_to_labels", lambda *_: False)
        np.testing.assert_array_equal(result, function(image, footprint, iterations=iterations))


def test_a_voxel_that_two_labels_gain_goes_to_the_nearer_in_the_specimen():
    ids = np.zeros((3, 1, 5), np.uint8)
    ids[0, 0, 2], ids[1, 0, 4] = 1, 2
    for step, function in itertools.product((1.0, 3.0), (mp.dilation, mp.maximum)):
        grown = np.asarray(function(stack(ids, step, labels=True), cube(5)))
        assert grown[1, 0, 2] == (1 if step == 1 else 2)


@pytest.mark.parametrize("side", [3, 13])
def test_a_3d_footprint_and_kernel_survive_a_recipe_and_a_file(rng, tmp_path, side):
    footprint = mp.footprints.Footprint(rng.random((side, side, 7)) < 0.5, anchor=(0, 1, 2))
    mp.footprints.save(footprint, tmp_path / "footprint.txt")
    assert mp.footprints.load(tmp_path / "footprint.txt") == footprint
    steps = [{"erosion": {"footprint": each}} for each in (footprint, ball(2.5))]
    recipe = mp.Recipe([*steps, {"convolve": {"kernel": rng.random((side, side, 7))}}])
    recipe.save(tmp_path / "recipe.yaml")
    assert mp.Recipe.load(tmp_path / "recipe.yaml") == recipe
