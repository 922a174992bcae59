import numpy as np
import pytest

import napari_microprep as mp
from tests.filters.illumination.scenes import discs, heard, light

FIELD = light("cos4", (192, 192))
TIMES = np.arange(12)
BASELINE, CONTRAST = 200 + 9 * TIMES - 0.5 * TIMES**2, 1000 * 0.9**TIMES


@pytest.mark.parametrize("moving", [False, True])
@pytest.mark.parametrize("drift", ["baseline", "bleaching"])
def test_drift_is_taken_out_while_colonies_grow_or_cells_move(rng, drift, moving):
    centres = rng.uniform(10, 180, (len(TIMES) if moving else 1, 12, 2))
    radii = np.full(len(TIMES), 8) if moving else 7 + 2.5 * TIMES
    masks = np.array([discs(192, centres[t * moving], radii[t]) for t in TIMES])
    signal = (BASELINE + CONTRAST * masks.T).T * FIELD
    movie = np.rint(signal + rng.normal(0, 4, signal.shape)).astype(np.uint16)
    result, job = heard(lambda: mp.correct_illumination(movie, FIELD, drift=drift))
    ground, objects = (
        np.array([frame[part].mean() for frame, part in zip(result, parts, strict=True)])
        for parts in (~masks, masks)
    )
    np.testing.assert_allclose(ground / FIELD.mean(), 200, atol=1.5)
    expected = CONTRAST if drift == "baseline" else 1000
    np.testing.assert_allclose((objects - ground) / FIELD.mean(), expected, rtol=0.02)
    assert not job.warnings
    assert len(job.choices["drift"][0]["baseline"]) == len(TIMES)


def test_each_channel_has_its_own_drift_and_one_frame_has_none(rng):
    levels = np.array([[100, 500], [120, 450], [150, 430.0]])
    movie = mp.Image(levels[..., None, None] + rng.normal(0, 2, (3, 2, 64, 64)), axes="TCYX")
    result = np.asarray(mp.correct_illumination(movie, "none", drift="baseline"))
    np.testing.assert_allclose(result.mean(axis=(2, 3)), levels[[0, 0, 0]], atol=0.5)
    with pytest.raises(ValueError, match="needs a time-lapse"):
        mp.correct_illumination(movie.select(t=0), drift="baseline")
