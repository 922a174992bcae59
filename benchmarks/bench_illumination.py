"""Illumination: speed beside OpenCV and scikit-image, and accuracy on real images."""

import warnings
from functools import partial

import cv2
import numpy as np
from skimage.restoration import rolling_ball

import napari_microprep as mp
from benchmarks import inputs, labelled
from benchmarks.harness import Figure, Speed, against_fastest, best_time
from tests.filters.illumination import scenes
from tests.filters.illumination.scenes import (
    LIGHTS,
    contrast_ratios,
    error,
    heard,
    light,
    lit,
    nuclei,
)

EDGE = cv2.BORDER_REPLICATE


def gaussian(image, size, name):
    """Three passes, against every way that OpenCV has to come within 1 % of the range."""
    sigma, radius = (size - 1) / 4, size // 2
    mask = cv2.getGaussianKernel(size, sigma).ravel()
    reach = round(2.2 * radius)
    combined = np.convolve(np.convolve(mask, mask), mask)[3 * radius - reach :][: 2 * reach + 1]
    combined /= combined.sum()
    spread = np.sqrt(combined @ np.arange(-reach, reach + 1) ** 2)

    def passes(values):
        for _ in range(3):
            values = cv2.GaussianBlur(values, (size, size), sigma, borderType=EDGE)
        return values

    def reduced():
        shrink = max(n for n in (2, 4, 5, 8, 10, 20) if n <= spread / 3.5)  # these divide the sides
        small = cv2.resize(image, None, fx=1 / shrink, fy=1 / shrink, interpolation=cv2.INTER_AREA)
        # Shrinking and enlarging blur too, so the mask is made narrower by as much.
        step = shrink / np.sqrt(1 - (shrink / spread) ** 2 / 4)
        places = np.arange(-(reach // shrink), reach // shrink + 1) * step + reach
        short = np.interp(places, np.arange(len(combined)), combined)
        small = cv2.sepFilter2D(small, cv2.CV_32F, *[short / short.sum()] * 2, borderType=EDGE)
        return cv2.resize(small, image.shape[::-1])

    peers = {"OpenCV, shrunk, blurred and enlarged": reduced}
    if size < 100:  # a long mask at full size takes many times as long
        peers |= {
            "OpenCV, three passes": lambda: passes(image),
            "OpenCV, one long mask": lambda: cv2.sepFilter2D(image, cv2.CV_32F, combined, combined),
        }
    # OpenCV's shortcuts treat the border in another way, so they are excused there.
    inner = (slice(3 * radius, -3 * radius),) * 2
    return against_fastest(
        f"Gaussian background, L = {size}, {name}",
        lambda: np.asarray(mp.gaussian_background(image, size))[inner],
        {label: lambda peer=peer: peer()[inner] for label, peer in peers.items()},
        tolerance=0.01 * np.ptp(image),
    )


def ball(image, name):
    """scikit-image does the same work for each pixel, so a crop is timed and scaled by area."""
    crop, kept = image[:200, :200], np.s_[:150, :150]
    results = []
    theirs = best_time(lambda: results.append(rolling_ball(crop, radius=50)), repeats=1)
    ours = np.asarray(mp.rolling_ball_background(image, 50))
    np.testing.assert_array_equal(ours[kept], results[0][kept])
    return Speed(
        f"Rolling ball, radius 50, {name} {image.dtype}",
        best_time(lambda: np.asarray(mp.rolling_ball_background(image, 50))),
        "scikit-image, scaled from a crop",
        theirs * image.size / crop.size,
    )


def speed(shape=inputs.FIELD):
    name = f"{shape[1]} x {shape[0]}"
    image = lit(inputs.ore(shape), light("cos4", shape), noise=0)
    yield gaussian(image, 21, name)
    yield gaussian(image, 201, name)
    yield ball(image, name)
    yield ball(image * np.uint16(200), name)
    background = mp.auto_background(image)
    yield Speed(f"Automatic background, {name}", best_time(lambda: mp.auto_background(image)))
    field = np.asarray(background)
    mean = float(field.mean(dtype=float))
    gain = mean / field
    yield against_fastest(
        f"Divide by a background, {name}",
        lambda: mp.correct_illumination(image, background),
        {
            "OpenCV, given the field": lambda: cv2.divide(image, field, None, mean, cv2.CV_8U),
            "OpenCV, given the gain": lambda: cv2.multiply(image, gain, None, 1, cv2.CV_8U),
        },
        tolerance=1,
    )


def errors(estimate, scene):
    fields = [light(name, np.shape(scene)[-2:]) for name in LIGHTS]
    found = [100 * error(estimate(lit(scene, field, noise=0)), field) for field in fields]
    return f"{min(found):.2f} to {max(found):.2f} %"


def accuracy():
    ore, tissue = inputs.ore(), inputs.tissue((1024, 1024))
    yield Figure("Error of no correction, three known lights", errors(np.ones_like, ore))
    yield Figure("Error of automatic, ore", errors(mp.auto_background, ore))
    yield Figure("Error of automatic, dense H&E", errors(mp.auto_background, tissue))
    yield Figure(
        "Error of stack, 24 crops of ore", errors(mp.stack_background, scenes.crops(ore, 24))
    )
    field = scenes.tile_light(ore.shape, (200.5, 140.25), (30, 17))
    found = error(mp.periodic_background(lit(ore, field, noise=0)), field)
    yield Figure("Error of mosaic, ore, pitch and origin not given", f"{100 * found:.2f} %")


def error_of_auto(pixels, field):
    """That of the worst colour."""
    image = lit(pixels, np.atleast_3d(field) if pixels.ndim == 3 else field, noise=0)
    colours = np.moveaxis(np.atleast_3d(np.asarray(mp.auto_background(image))), -1, 0)
    return max(error(colour, field) for colour in colours)


def real_fields():
    """Each image is taken to be evenly lit as it comes. The ores are not, and are left out."""
    for name in ("he", "alloy", "particles", "fluo", "trees", "palms"):
        if not (images := labelled.pictures(name)):
            continue
        parts = []
        for lights in (["even"], LIGHTS):
            found = [error_of_auto(x, light(how, x.shape[:2])) for x in images for how in lights]
            parts.append(f"mean {np.mean(found):.1%}, worst {max(found):.1%}")
        yield Figure(f"Error of automatic on `{name}`: as they come; shaded", "; ".join(parts))


def contrasts():
    """The defaults were chosen on `fluo` and on `dsb_grey`."""
    fluo, others = inputs.SHARED / "labelled" / "fluo", inputs.SHARED / "training" / "dsb_grey"
    for name, fields in (
        ("`fluo`", list(nuclei(fluo))),
        ("other fields of `dsb_grey`", list(nuclei(others, slice(3, None, 6)))),
    ):
        if not fields:
            continue
        ratios, warned = [], 0
        for index, (image, labels) in enumerate(fields):
            field = light(LIGHTS[index % 3], image.shape)
            added = np.rint([image + 60 * field, (image + 60.0) * field]).astype(np.uint16)
            results, jobs = zip(
                *(heard(partial(mp.correct_illumination, each)) for each in (image, *added)),
                strict=True,
            )
            warned += bool(jobs[0].all_warnings())
            found = [contrast_ratios(image, result, labels) for result in results]
            ratios.append([found[0], found[1], found[2] / field.mean()])
        even, hazy, shaded = np.mean(np.abs(np.hstack(ratios) - 1) > 0.15, axis=1)
        yield Figure(
            f"Nuclei whose contrast the defaults leave over 15 % off, {name}: as they come; "
            "under a haze of 60 grey levels; shaded with those",
            f"{even:.1%}, and {warned} of {len(fields)} fields warn; {hazy:.1%}; {shaded:.1%}",
        )


def dim_stacks():
    """Nine fields of `dsb_grey` at a time, of one size and one kind of background."""
    fields = nuclei(inputs.SHARED / "training" / "dsb_grey", slice(3, None, 2))
    fields = [each for each in fields if each[0].shape == (256, 256) and np.median(each[0]) < 8]
    ratios = []
    for index in range(len(fields) // 9):
        own, field = fields[9 * index :][:9], light(LIGHTS[index % 3], (256, 256))
        images = np.array([image for image, _ in own], float)
        stacks = images, images * field, (images + 20) * field + 100
        results = (mp.correct_illumination(np.rint(each).astype(np.uint16)) for each in stacks)
        found = [
            np.hstack([contrast_ratios(a, b, ids) for (a, ids), b in zip(own, result, strict=True)])
            for result in results
        ]
        ratios.append([found[0], found[1] / field.mean(), found[2] / field.mean()])
    if ratios:
        yield Figure(
            "The same, in stacks of nine dim fields: as they come; shaded; shaded over an offset",
            "{:.1%}; {:.1%}; {:.1%}".format(*np.mean(np.abs(np.hstack(ratios) - 1) > 0.15, axis=1)),
        )


def seams():
    folder = inputs.SHARED / "illumination"
    if not folder.is_dir():
        return
    tiles = np.load(folder / "wsi_brain.npz")["images"].astype(np.float32)
    published = np.load(folder / "basic_reference.npz")
    ours, theirs = (
        scenes.seam_mismatch(corrected) / scenes.seam_mismatch(tiles)
        for corrected in (
            mp.correct_illumination(tiles, mp.stack_background(tiles)),
            (tiles - published["brain_darkfield"]) / published["brain_flatfield"],
        )
    )
    value = f"{ours:.3f}; BaSiC's published fields {theirs:.3f}"
    yield Figure("Brain mosaic, mismatch left in the overlaps by stack", value)


def run():
    for part in (speed, accuracy, real_fields, contrasts, dim_stacks, seams):
        with warnings.catch_warnings(action="ignore"):  # such as of clipped pixels
            rows = list(part())
        yield from rows
