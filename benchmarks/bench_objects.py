"""The building blocks of segmentation on the nuclei of an H&E field, beside their peers."""

from functools import partial

import cv2
import diplib as dip
import numpy as np
import SimpleITK as sitk
import skimage.measure
import skimage.segmentation

import napari_microprep as mp
from benchmarks import inputs
from benchmarks.harness import Speed, against_fastest, best_time

FEATURES = [
    *("Size", "Center", "Minimum", "Maximum", "Perimeter", "Feret", "Solidity", "Roundness"),
    *("DimensionsEllipsoid", "MajorAxes", "Mean", "MinVal", "MaxVal", "Mass"),
]


def beside_fastest(job, ours, peers, agree):
    """As `against_fastest`, for results that `agree` without being the same numbers."""
    expected, times = ours(), {}
    for name, peer in peers.items():
        answers = []

        def call(peer=peer, answers=answers):
            answers.clear()  # results that pile up would make the peer wait for fresh memory
            answers.append(peer())

        times[name] = best_time(call)
        assert agree(answers[0], expected), f"{job}: {name} gives another result"
    fastest = min(times, key=times.get)
    return Speed(job, best_time(ours, repeats=15), fastest, times[fastest])


def same_objects(theirs, ours):
    renumbered = np.zeros(ours.max() + 1, theirs.dtype)
    renumbered[ours] = theirs
    return theirs.max() == ours.max() and np.array_equal(renumbered[ours], theirs)


def same_but_for_ties(theirs, ours):
    """Libraries share level ground in different ways."""
    return (np.asarray(theirs) == ours)[ours > 0].mean() > 0.9


def watersheds(height, markers, mask):
    """With no dividing lines. OpenCV floods a colour gradient, and SimpleITK takes no mask."""
    flags = {"labels", "no gaps"}
    images = dip.Image(height), dip.Image(markers), dip.Image(mask)
    return {
        "DIPlib": partial(dip.SeededWatershed, *images, 1, -1, 0, flags),
        "scikit-image": partial(skimage.segmentation.watershed, height, markers, mask=mask),
    }


def run(shape=inputs.FIELD):
    tissue = inputs.tissue(shape)
    smooth = mp.gaussian_blur(tissue, 3)
    mask = smooth < np.percentile(smooth, 25)
    bits = mask.view(np.uint8)
    itk_mask, itk_ground, itk_tissue = map(sitk.GetImageFromArray, (bits, 1 - bits, tissue))

    peers = {
        "OpenCV": lambda: cv2.connectedComponents(bits)[1],
        "DIPlib": lambda: np.asarray(dip.Label(mask, 2)),
        "SimpleITK": lambda: sitk.GetArrayFromImage(sitk.ConnectedComponent(itk_mask, True)),
        "scikit-image": partial(skimage.measure.label, mask),
    }
    yield beside_fastest("Labelling", partial(mp.label, mask), peers, same_objects)

    peers = {
        "OpenCV": partial(cv2.distanceTransform, bits, cv2.DIST_L2, cv2.DIST_MASK_PRECISE),
        "DIPlib": partial(dip.EuclideanDistanceTransform, dip.Image(mask), "object", "separable"),
        "SimpleITK": lambda: sitk.GetArrayFromImage(
            sitk.SignedMaurerDistanceMap(itk_ground, squaredDistance=False)
        ).clip(min=0),
    }
    ours = partial(mp.distance_transform, mask)
    yield against_fastest("Exact distance transform", ours, peers, tolerance=1e-3)

    height = -ours()
    markers = mp.label(mp.h_maxima(-height, 1))
    job, peers = "Watershed of the distances", watersheds(height, markers, mask)
    ours = partial(mp.watershed, height, markers, mask)
    yield beside_fastest(job, ours, peers, same_but_for_ties)

    peers = {"DIPlib": partial(dip.AreaOpening, dip.Image(tissue), None, 100, 2)}
    peers["SimpleITK"] = lambda: sitk.GetArrayFromImage(
        sitk.AreaOpening(itk_tissue, 100, False, True)
    )
    ours = partial(mp.area_opening, tissue, 100)
    yield beside_fastest("Area opening, 100 pixels", ours, peers, np.array_equal)

    labels = mp.split_touching(mask)  # DIPlib measures outlines of connected objects only
    yield beside_fastest(
        "Expanding labels by 10 pixels",
        partial(mp.expand_labels, labels, 10),
        {"scikit-image": partial(skimage.segmentation.expand_labels, labels, 10)},
        same_but_for_ties,
    )

    images = dip.Image(labels), dip.Image(tissue)
    yield beside_fastest(
        f"Shapes and intensities of {labels.max():,} objects",
        partial(mp.measure_objects, labels, tissue),
        {"DIPlib": partial(dip.MeasurementTool.Measure, *images, FEATURES)},
        lambda theirs, ours: np.allclose(np.asarray(theirs["Mean"])[:, 0], ours["intensity_mean"]),
    )
