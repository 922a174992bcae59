"""Outlines and blobs: their accuracy on real images that others have labelled, and their speed."""

import warnings
from functools import partial

import numpy as np
from scipy import ndimage
from skimage import color, feature, filters, segmentation

import napari_microprep as mp
from benchmarks import inputs, labelled
from benchmarks.harness import Figure, Speed, best_time
from napari_microprep.engine.box import Box
from napari_microprep.engine.steps.preview import Previewer
from napari_microprep.filters.colour.channels import polarity_in, single_channel
from napari_microprep.filters.segmentation.steps import Segment
from napari_microprep.sample_nuclei import stained_section


def section():
    """A field of H&E: real if the labelled images are at hand."""
    if labelled.FOLDER.exists():
        return labelled.fields("he")[0]
    return labelled.Field(*stained_section((500, 500), diameter=24), 24, "dark")


def watershed_recipe(grey, diameter, threshold=filters.threshold_otsu, blur=0.08, fill=True):
    """Blur, threshold, fill holes and split by distance, as in Fiji and CellProfiler."""
    smooth = filters.gaussian(grey, blur * diameter)
    mask = smooth > threshold(smooth)
    distance = ndimage.distance_transform_edt(ndimage.binary_fill_holes(mask) if fill else mask)
    peaks = feature.peak_local_max(
        filters.gaussian(distance, diameter / 20) if fill else distance,
        min_distance=max(round(0.3 * diameter), 1),
        threshold_abs=0.15 * diameter,
        exclude_border=False,
    )
    markers = np.zeros(grey.shape, np.int32)
    markers[tuple(peaks.T)] = 1 + np.arange(len(peaks))
    return segmentation.watershed(-distance, markers, mask=distance > 0)


def for_peers(field, channel):
    """The channel with bright objects, shrunk until they are at most 32 pixels wide."""
    image, step = mp.Image(field.pixels), int(np.ceil(field.diameter / 32))
    grey = np.asarray(single_channel(image, channel), np.float32)
    grey = grey if polarity_in(image, channel, field.polarity) == "bright" else -grey
    grey = ndimage.uniform_filter(grey, step)[step // 2 :: step, step // 2 :: step]
    return (grey - grey.min()) / grey.std(), field.diameter / step, step


def peer_outlines(fields, channel, threshold):
    """The F1 with the better of two blurs for this set."""

    def find(field, blur):
        grey, diameter, step = for_peers(field, channel)
        labels = watershed_recipe(grey, diameter, threshold, blur).repeat(step, 0).repeat(step, 1)
        height, width = field.pixels.shape[:2]
        return np.pad(labels, (0, step), "edge")[:height, :width]

    return max(labelled.f1(lambda f, b=blur: find(f, b), fields) for blur in (0.04, 0.1))


def peer_blobs(fields, channel):
    """The F1 of `blob_log` with the best size and threshold for this set."""
    scores = []
    for share in (0.22, 0.32):
        found = {}
        for field in fields:
            grey, diameter, step = for_peers(field, channel)
            sigma = share * diameter
            places = feature.blob_log(grey, sigma, sigma, 1, threshold=0.05, overlap=0.3)[:, :2]
            response = -ndimage.gaussian_laplace(grey, sigma) * sigma**2
            found[id(field)] = places * step + step // 2, response[tuple(places.astype(int).T)]
        for minimum in np.geomspace(0.1, 1.5, 12):
            kept = {key: places[strengths > minimum] for key, (places, strengths) in found.items()}
            scores.append(labelled.f1(lambda f, kept=kept: kept[id(f)], fields))
    return max(scores)


def f1_and_count(find, fields):
    """The F1 of the labels that `find` gives, and how far their count is off."""
    found = {id(f): np.asarray(find(f)) for f in fields}
    ratio = sum(int(each.max()) for each in found.values()) / sum(f.count for f in fields)
    return f"{labelled.f1(lambda f: found[id(f)], fields):.2f}, count {100 * (ratio - 1):+.0f} %"


def volume_accuracy(name):
    """One row for stacks that `segment` was not trained on."""
    text = f1_and_count(lambda f: mp.segment(f.pixels, f.diameter), labelled.volumes(name))
    makers = {"embryos": "BBBC050, the Funahashi lab", "ovule": "the GoNuclear authors"}[name]
    return Figure(f"3-D mask F1 of segment on the {name} ({makers})", text)


def unaided(field, channel):
    """With the default settings, but for plants. A refusal finds nothing."""
    try:
        return mp.segment(field.pixels, channel=channel if channel == "excess_green" else "auto")
    except ValueError:
        return np.zeros(field.pixels.shape[:2], np.uint32)


def accuracy(name):
    """The row of one set. We are told only the size, the polarity and the channel."""
    fields, channel = labelled.fields(name), labelled.CHANNELS.get(name, "luminance")

    def outlines(f):
        return mp.segment(f.pixels, f.diameter, f.polarity, channel)

    def blobs(factor):
        def find(f):
            radius = factor * f.diameter / 2
            return mp.find_blobs(f.pixels, radius, polarity=f.polarity, channel=channel)

        return labelled.f1(find, fields)

    text = f1_and_count(outlines, fields)
    text += f"; told nothing {f1_and_count(partial(unaided, channel=channel), fields)}"
    if fields[0].has_masks:
        text += f"; {labelled.f1(outlines, map(labelled.with_noise, fields)):.2f} in noise"
    otsu, li = (
        peer_outlines(fields, channel, t) for t in (filters.threshold_otsu, filters.threshold_li)
    )
    wrong_radius, peer = min(blobs(0.7), blobs(1.3)), peer_blobs(fields, channel)
    centres = f"{blobs(1):.2f}, wrong radius {wrong_radius:.2f} (blob_log {peer:.2f})"
    yield Figure(
        f"{labelled.CREDITS[name]}{'' if fields[0].has_masks else ', centres'}",
        f"{text} (watershed {max(otsu, li):.2f}); blobs {centres}",
    )


def speed(shape=inputs.FIELD):
    """Both sides start from the colour image, and must find about as many nuclei."""
    field = section()
    pixels = np.dstack([inputs.tiled(field.pixels[..., i], shape) for i in range(3)])
    diameter, counts = field.diameter, {}
    mp.segment(field.pixels, diameter)

    def ours():
        counts["ours"] = mp.segment(pixels, diameter).max()

    def theirs():
        grey = -color.rgb2gray(pixels.astype(np.float32))
        counts["theirs"] = watershed_recipe(grey, diameter, fill=False).max()

    peer = "scikit-image: blur, Otsu, distance, watershed"
    yield Speed("Segment H&E nuclei", best_time(ours, seconds=4), peer, best_time(theirs))
    assert 0.4 < counts["ours"] / counts["theirs"] < 2.5, counts
    steps, view = [Segment.create(diameter=diameter)], Box(0, 0, 1080, 1920)
    # A new image each time, since a preview remembers what it has outlined.
    preview = best_time(lambda: Previewer().preview(mp.Image(pixels), steps, view))
    yield Speed("Preview of segment, 1920 x 1080", preview)
    yield Speed("Find the tissue", best_time(lambda: mp.find_tissue(pixels)))


def run():
    """Yield the rows of this topic."""
    yield from speed()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of the radii that are wrong on purpose
        for name in labelled.CREDITS if labelled.FOLDER.exists() else ():
            yield from accuracy(name)
    yield from map(volume_accuracy, labelled.VOLUMES if labelled.FOLDER.exists() else ())
