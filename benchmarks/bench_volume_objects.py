"""Objects in 256³ voxels of segmented rock beside their peers."""

from functools import partial

import cc3d
import diplib as dip
import edt
import numpy as np
import porespy
import SimpleITK as sitk
import tifffile
from scipy import ndimage

import napari_microprep as mp
from benchmarks import inputs
from benchmarks.bench_objects import beside_fastest, same_objects
from benchmarks.harness import against_fastest

FEATURES = ["Size", "Center", "SurfaceArea", "Inertia"]
SEEDS = 1121


def pores(side):
    """Of Berea sandstone, mirrored out to a cube."""
    if (path := inputs.SHARED / "volumes" / "berea.tif").exists():
        mask = tifffile.imread(path)[:side, :side, :side] == 0
        return np.pad(mask, [(0, side - length) for length in mask.shape], "symmetric")
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(side,) * 3), 3)
    return noise > np.percentile(noise, 80)


def watershed(height):
    places = np.random.default_rng(0).choice(height.size, SEEDS, replace=False)
    markers = np.zeros(height.shape, np.uint32)
    markers.flat[places] = np.arange(1, SEEDS + 1)
    ours = partial(mp.watershed, height, markers, volume=True)
    itk = partial(
        sitk.MorphologicalWatershedFromMarkers, *map(sitk.GetImageFromArray, (height, markers))
    )
    images, flags = (dip.Image(height), dip.Image(markers), None), {"labels", "no gaps"}
    peers = {
        "SimpleITK": lambda: sitk.GetArrayFromImage(itk(markWatershedLine=False)),
        "DIPlib": partial(dip.SeededWatershed, *images, 1, -1, 0, flags),
    }
    # A pit that lies below all its passes goes to whichever flood spills in first.
    agree = lambda theirs, ours: (np.asarray(theirs) == ours).mean() > 0.5  # noqa: E731
    return beside_fastest(f"Watershed from {SEEDS:,} seeds, {height.dtype}", ours, peers, agree)


def run(side=256):
    mask = pores(side)
    ours = partial(mp.label, mask, 26)
    peers = {"connected-components-3d": partial(cc3d.connected_components, mask, binary_image=True)}
    itk_mask = sitk.GetImageFromArray(mask.view(np.uint8))
    peers["SimpleITK"] = lambda: sitk.GetArrayFromImage(sitk.ConnectedComponent(itk_mask, True))
    yield beside_fastest("Labelling", ours, peers, same_objects)

    labels, ours = ours(), partial(mp.distance_transform, mask, volume=True)
    peers = {
        "edt": partial(edt.edt, mask, parallel=0),
        "DIPlib": partial(dip.EuclideanDistanceTransform, dip.Image(mask), "object", "separable"),
    }
    yield against_fastest("Exact distance transform", ours, peers, tolerance=1e-3)

    peers = {
        f"PoreSpy, `{method}`": partial(porespy.filters.local_thickness, mask, method=method)
        for method in ("bf", "dt")
    }
    for peer in peers.values():
        peer.func(mask[:32, :32, :32], **peer.keywords)  # compiles it
    yield beside_fastest(
        "Local thickness",
        partial(mp.local_thickness, mask, volume=True),
        peers,  # which gives radii, rounded down to whole voxels
        lambda theirs, ours: np.corrcoef(theirs[mask], ours[mask])[0, 1] > 0.9,
    )

    yield beside_fastest(
        f"Volume, centre, surface and axes of {labels.max():,} objects",
        partial(mp.measure_objects, labels, volume=True),
        {"DIPlib": partial(dip.MeasurementTool.Measure, dip.Image(labels), None, FEATURES)},
        lambda theirs, ours: np.array_equal(np.asarray(theirs["Size"])[:, 0], ours["volume"]),
    )

    smooth = ndimage.gaussian_filter(mask.astype(np.float32), 2)
    for dtype in np.uint8, np.uint16:
        yield watershed(((1 - smooth) * np.iinfo(dtype).max).astype(dtype))
