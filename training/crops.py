"""Random crops of scenes, varied as microscopes and laboratories vary them, with their targets."""

import cv2
import numpy as np

from napari_microprep.filters.colour.stains import unmixing
from napari_microprep.filters.segmentation.contrast import STAIN_FLOOR, contrasts
from training.scene import DAB, DIAMETER, EOSIN, HAEMATOXYLIN, between, blur, texture

SIDE = 80
_Y, _X = np.indices((SIDE, SIDE), np.float32)
_UNMIX = np.float32(unmixing([HAEMATOXYLIN, EOSIN]))


def example(rng, kind, scene, letterings):
    """The network's input; and the foreground, both offsets, and the weights of their losses."""
    pixels, owners, known = _cut(rng, scene)
    labels = np.maximum(owners, 0)
    if pixels.ndim == 3:
        if kind != "tissue" and scene.count:
            pixels = _restained(rng, pixels, labels, scene.count)
        pixels, floor, contrast = _scanned(rng, pixels)
    else:
        contrast = max(scene.top - scene.background, 1)
        pixels, floor = pixels - scene.background, 0.5 * between(rng, 0.05, 1.5)
        if kind == "dsb_grey" and rng.random() < 0.3:
            gains = np.float32(between(rng, 2, 25) ** -rng.random(scene.count + 1))
            pixels *= blur(gains[np.abs(owners)], 0.8)
            contrast *= gains.min()
            floor *= gains.min()
            pixels += 0.03 * contrast * texture(rng, SIDE, 0.35)
        elif rng.random() < 0.4:
            pixels = (
                contrast * np.sign(pixels) * np.abs(pixels / contrast) ** between(rng, 0.7, 1.4)
            )
        if kind == "fluorescence":
            contrast = 200
    if kind == "palms":  # blurred and noisy, they would be like any texture
        labels = _without_cut_crowns(labels)
    else:
        pixels = _degraded(rng, pixels, contrast)
    if rng.random() < (0.25 if kind == "empty" else 0.02):
        ink = letterings[rng.integers(len(letterings))][:SIDE, :SIDE]
        ink = ink * (cv2.dilate(labels, np.ones((5, 5))) == 0)
        strength = contrast * rng.choice([-1, 1, 1]) * between(rng, 0.7, 3 if scene.count else 100)
        pixels = pixels + np.float32(strength) * (ink if pixels.ndim == 2 else ink[..., None])
    pixels = np.array(pixels, np.float32).reshape(SIDE, SIDE, -1)
    pixels[~known] = np.nan
    return contrasts(pixels, floor)[1:-1, 1:-1], _targets(labels, known, scene)


def _cut(rng, scene):
    """A turned, mirrored and resized square, mostly around an object."""
    size = DIAMETER * np.exp(np.clip(rng.normal(0, rng.choice([0.13, 0.13, 0.3])), -0.6, 0.6))
    scale, stretch = scene.diameter / size, np.exp(rng.normal(0, 0.08))
    angle = rng.uniform(0, 2 * np.pi) if rng.random() < 0.6 else rng.integers(4) * np.pi / 2
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    matrix = turn * scale * (stretch * rng.choice([-1, 1]), 1 / stretch)
    shape = np.array(scene.labels.shape[::-1])
    centre = rng.random(2) * shape
    if len(scene.places) and rng.random() < 0.6:
        y, x = divmod(scene.places[rng.integers(len(scene.places))], shape[0])
        centre = (x, y) + rng.uniform(-0.4, 0.4, 2) * SIDE * scale
    inset = np.minimum(0.47 * SIDE * scale, shape / 2)
    matrix = np.c_[matrix, centre.clip(inset, shape - inset) - matrix.sum(1) * SIDE / 2]

    def warped(picture, interpolation, **border):
        flags = interpolation | cv2.WARP_INVERSE_MAP
        return cv2.warpAffine(picture, matrix, (SIDE, SIDE), flags=flags, **border)

    pixels = warped(scene.pixels, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
    if rng.random() < 0.5:  # undo the blur of the interpolation, or more
        pixels += np.float32(rng.uniform(0, 1.2)) * (pixels - blur(pixels, 0.8))
    owners = warped(scene.owners, cv2.INTER_NEAREST, borderValue=-30000)
    known = owners != -30000
    return pixels, owners * known, known


def _without_cut_crowns(labels):
    """A tree counts only where its middle is seen."""
    areas = np.bincount(labels.ravel())
    return labels * (areas > 0.6 * np.median(areas[areas > 0]))[labels]


def _restained(rng, density, labels, count):
    """Other dyes: nuclei that are paler or brown, tissue that is pale or brown, and clefts."""
    density = density - 0.8 * density[::4, ::4].min((0, 1))
    blue, pink = (density @ _UNMIX.T).transpose(2, 0, 1)
    rest = density - blue[..., None] * HAEMATOXYLIN - pink[..., None] * EOSIN
    inside = blur(np.float32(labels > 0), 0.7)

    def each(values):
        return blur(np.float32(values)[labels] * (labels > 0), 0.7)

    def varied(vector):
        return np.float32(vector + rng.normal(0, 0.07, 3))

    if rng.random() >= 0.22:
        blue = blue * (1 + each(rng.uniform(-0.1, 0.25, count + 1)))
        if rng.random() < 0.4:  # a counterstain that holds haematoxylin too
            blue += rng.uniform(0, 0.5) * pink
        pink = pink * between(rng, 0.5, 2.2)
        density = blue[..., None] * varied(HAEMATOXYLIN) + pink[..., None] * varied(EOSIN) + rest
        if rng.random() < 0.3:
            clefts = texture(rng, SIDE, between(rng, 1.4, 6), int(rng.choice([1, 1, 4])))
            clefts = np.clip(2.5 * (clefts - rng.uniform(0.4, 1.5)), 0, 1) * (1 - inside)
            density = density - clefts[..., None] * (density + np.float32(rng.uniform(0, 0.15)))
        return density
    level = max(float((blue * inside).sum() / (inside.sum() + 1)), 0.05)
    blue = blue / level
    positive = rng.random(count + 1) < rng.choice([0.1, 0.3, 0.7])
    brown = each(positive * rng.uniform(0.15, 1.5, count + 1)) * np.maximum(blue, 0.3)
    brown *= np.exp(rng.uniform(0, 0.45) * texture(rng, SIDE, 1.4))
    pale = between(rng, 0.12, 0.6)
    if rng.random() < 0.3:
        plasm = np.maximum(pink, 0) / (np.abs(pink).mean() + 0.02)
        brown += (1 - inside) * (0.5 + 0.5 * plasm) * rng.uniform(0.1, 0.7)
        pale = between(rng, 0.3, 0.7)
    counterstain = varied(HAEMATOXYLIN + rng.random() * np.float32([0.15, -0.15, -0.05]))
    return (pale * blue)[..., None] * counterstain + brown[..., None] * varied(DAB)


def _scanned(rng, density):
    """Another strength of stain, and at times one channel only; with its floor and contrast."""
    density = density * np.float32(between(rng, 0.6, 2) * np.exp(rng.normal(0, 0.07, 3)))
    if rng.random() < 0.3:  # stray light limits the density
        density = -np.log10(10**-density + np.float32(between(rng, 0.02, 0.2)))
    if rng.random() < 0.1:
        density = density @ _UNMIX[0]
    elif rng.random() < 0.06:
        grey = -255 * (10**-density).mean(-1)
        return grey, 0.5, 2 * grey.std()
    return density, STAIN_FLOOR, 2 * density.std((0, 1)).mean()


def _degraded(rng, pixels, contrast):
    """Blur, uneven light and noise."""
    if rng.random() < 0.2:
        pixels = blur(pixels, rng.uniform(0.4, 1.2))
    planes = pixels.reshape(SIDE, SIDE, -1)
    if rng.random() < 0.2:
        planes = planes + contrast * rng.uniform(0, 0.3) * texture(rng, SIDE, 32)[..., None]
    if rng.random() < 0.35:
        sigma = between(rng, 0.25, 0.8)
        noise = np.dstack([texture(rng, SIDE, sigma) for _ in range(planes.shape[2])])
        planes = planes + contrast * between(rng, 0.02, 0.3) * noise
    return planes.reshape(pixels.shape)


def _targets(labels, known, scene):
    flat, size = labels.ravel(), scene.count + 1
    areas = np.maximum(np.bincount(flat, minlength=size), 1)
    y, x = (np.float32(np.bincount(flat, at.ravel(), size) / areas)[labels] - at for at in (_Y, _X))
    # Small objects count as much as large ones in a score, so they weigh more than their area.
    weights = np.float32(np.clip(np.sqrt(200 / areas), 0.5, 2))
    weights[0] = 1 if scene.count else 3  # objects where there are none are the worst mistake
    centred = weights.copy()
    centred[[0, *scene.merged]] = 0
    return np.stack([labels > 0, y, x, weights[labels] * known, centred[labels]], dtype=np.float32)
