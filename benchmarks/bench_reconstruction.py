"""Reconstruction: in memory beside its peers, on a winding path, and on the mosaic."""

import tempfile
from functools import partial
from pathlib import Path

import diplib as dip
import numpy as np
import SimpleITK as sitk
import tifffile

import napari_microprep as mp
from benchmarks import inputs
from benchmarks.harness import Figure, against_fastest, best_time


def against_peers(job, marker, mask):
    """Reconstruction by dilation, 8-connected, with the images already in each peer's form."""
    itk = [sitk.GetImageFromArray(image) for image in (marker, mask)]
    peers = {
        "DIPlib": partial(dip.MorphologicalReconstruction, dip.Image(marker), dip.Image(mask), 2),
        "SimpleITK": lambda: sitk.GetArrayFromImage(
            sitk.ReconstructionByDilation(*itk, fullyConnected=True)
        ),
    }
    return against_fastest(job, partial(mp.reconstruction, marker, mask), peers)


def serpentine(side):
    """A one-pixel path from (0, 0), down and up every second column: the worst for row scans."""
    path = np.zeros((side, side), np.uint8)
    path[:, ::2] = path[-1, 1::4] = path[0, 3::4] = 200
    return path


def through_every_cell(folder):
    rates = []
    for side in (9000, 18000):  # both too large to be solved in one piece
        tifffile.imwrite(folder / f"{side}.tif", serpentine(side))
        image = mp.read(folder / f"{side}.tif")

        def fill(image=image):
            shares = mp.area_fractions(mp.reconstruction([(0, 0)], image), [100])
            assert shares[1] >= 0.5, "the path was not filled"

        rates.append(best_time(fill) / side**2 * 1e9)
    return Figure(
        "Path through every cell, from a file: 9000 x 9000, then 18000 x 18000",
        "{:.1f}, then {:.1f} ns per pixel".format(*rates),
    )


def run():
    tissue = inputs.tissue()
    pair = mp.erosion(tissue, mp.footprints.disk(31)), tissue
    job = "Reconstruction after disk(31)"
    yield against_peers(f"{job} uint8", *pair)
    yield against_peers(f"{job} float32", *(image.astype(np.float32) for image in pair))
    path = serpentine(3464)
    marker = np.zeros_like(path)
    marker[0, 0] = 200
    yield against_peers("Reconstruction of a winding path, 3464 x 3464", marker, path)
    inputs.WORK.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=inputs.WORK) as folder:
        yield through_every_cell(Path(folder))
