import dask.array as da
import numpy as np
import pytest
import tifffile
from scipy import ndimage
from skimage.registration import phase_cross_correlation

import napari_microprep as mp
from napari_microprep.engine.execution.job import Job
from napari_microprep.mosaic.align import align
from tests.mosaic.scenes import texture

SHIFTS = np.array([(0, 0), (1.3, -2.6), (4.5, 0.2), (-7.8, 11.4), (-20.1, 30.7)])
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def drifting(scene, shifts=SHIFTS, noise=2):
    spectrum = np.fft.fft2(scene)
    frames = np.array([np.fft.ifft2(ndimage.fourier_shift(spectrum, s)).real for s in shifts])
    return np.random.default_rng(0).normal(frames[:, 32:-32, 32:-32], noise).astype(np.float32)


def aligned(image, **options):
    with Job().active() as job:
        return np.asarray(align(image, **options)), np.array(job.choices["shifts"]), job.warnings


def test_the_frames_come_to_lie_on_the_first_in_any_chunks():
    movie = drifting(texture()[:256, :300])
    result, shifts, _ = aligned(movie)
    np.testing.assert_allclose(shifts, -SHIFTS, atol=0.05)
    inner = result[:, 24:-24, 32:-32]
    for frame in inner:
        rest = phase_cross_correlation(inner[0], frame, upsample_factor=50, normalization=None)[0]
        assert np.abs(rest).max() < 0.1
    assert np.isnan(result[4, :20]).all()
    assert np.isfinite(result[4, 20:, :-31]).all()
    np.testing.assert_array_equal(align(da.from_array(movie, (1, 50, 70))), result)


@pytest.mark.parametrize("name", ["histology/he_example1.tif", "sem/delin_img.tif"])
def test_real_texture_with_known_shifts(shared_data, name):
    scene = np.atleast_3d(tifffile.imread(shared_data / name))[..., 0]
    np.testing.assert_allclose(aligned(drifting(scene, noise=8))[1], -SHIFTS, atol=0.1)


def test_a_frame_that_does_not_match_is_named_and_spoils_no_other(rng):
    movie = drifting(texture()[:256, :256])
    movie[2] = rng.normal(120, 20, movie.shape[1:])
    _, shifts, (warning,) = aligned(movie)
    assert "frame 2," in warning
    np.testing.assert_allclose(shifts, -SHIFTS[[0, 1, 1, 3, 4]], atol=0.05)


def test_a_specimen_that_changes_wholly_is_followed_from_frame_to_frame():
    scenes = [texture((256, 256), seed) - 120.0 for seed in range(8)]
    frames = [drifting(sum(scenes[t : t + 4]), [shift])[0] for t, shift in enumerate(SHIFTS)]
    np.testing.assert_allclose(aligned(np.array(frames))[1], -SHIFTS, atol=0.15)


def test_all_channels_of_a_time_point_move_together_and_leave_no_data(rng):
    frames = np.array([texture()[y : y + 96, x : x + 96] for y, x in [(0, 0), (5, 9)]])
    noise = rng.integers(1, 255, frames.shape, np.uint8)
    result = align(mp.Image(np.stack([noise, frames], axis=1), axes="TCYX", data_bar=6))
    pixels, gaps = np.asarray(result), np.asarray(mp.Image(result.gaps))
    np.testing.assert_array_equal(pixels[1, 0, 5:90, 9:], noise[1, :85, :-9])
    np.testing.assert_array_equal(pixels[1, 1, 90:], frames[1, 90:])
    np.testing.assert_array_equal(gaps, pixels == 0)
    assert gaps[1, :, :5].all()


def test_rounds_of_staining_are_laid_on_the_chosen_channel():
    rounds = drifting(texture()[:256, :256], SHIFTS[:3]) * np.float32([1, 0.2, 3])[:, None, None]
    other = texture(seed=4)[np.newaxis, :192, :192]
    image = mp.Image(np.concatenate([rounds, other]), channels=["a", "b", "c", "CD3"])
    _, shifts, (warning,) = aligned(image, along="C", channel="b")
    np.testing.assert_allclose(shifts, [*(SHIFTS[1] - SHIFTS[:3]), (0, 0)], atol=0.05)
    assert "channel CD3" in warning


def test_labels_keep_their_ids():
    masks = drifting(texture()[:256, :256], noise=0) > 135
    ids = np.array([7 * ndimage.label(mask)[0] for mask in masks])
    result, shifts, _ = aligned(mp.Image(ids, axes="TYX", labels=True))
    np.testing.assert_allclose(shifts, -SHIFTS, atol=0.2)
    assert not (result % 7).any()


def test_slices_are_no_time_points():
    with pytest.raises(ValueError, match="no time points to align: its axes are ZYX"):
        align(mp.Image(np.zeros((3, 8, 8)), axes="ZYX"))
