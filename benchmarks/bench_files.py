"""Delineation of a mosaic from file to file, as whole processes."""

import sys
import tempfile
from pathlib import Path

import numpy as np
import tifffile

from benchmarks.harness import MICROPREP, Speed, whole_process
from benchmarks.inputs import MOSAIC, TENTH, WORK, mosaic_file

THRESHOLD = 40
PLAIN = ("--compression", "none", "--no-pyramid")
VIPS = Path(__file__).with_name("vips_delineation.py")


def ours(source, target, *options):
    flags = "--threshold", THRESHOLD, "--quiet", "--overwrite"
    return whole_process(MICROPREP, "delineate", source, target, *flags, *options)


def run():
    tenth = mosaic_file(TENTH)
    with tempfile.TemporaryDirectory(dir=WORK) as folder:
        own, peer = Path(folder, "ours.tif"), Path(folder, "theirs.tif")
        for kind, options, flag in (
            ("compressed pyramid (the default)", (), ["pyramid"]),
            ("uncompressed", PLAIN, []),
        ):
            vips = sys.executable, VIPS, tenth, peer, THRESHOLD, *flag
            seconds, peak = min(ours(tenth, own, *options) for _ in range(2))
            theirs, their_peak = min(whole_process(*vips) for _ in range(2))
            assert np.array_equal(tifffile.imread(own), tifffile.imread(peer))
            job = f"`delineate`, {TENTH[1]} x {TENTH[0]}, {kind}"
            yield Speed(job, seconds, "libvips", theirs, peak_mb=peak, peer_peak_mb=their_peak)
        seconds, peak = ours(mosaic_file(), own)
        job = f"`delineate`, {MOSAIC[1]} x {MOSAIC[0]}, compressed pyramid"
        yield Speed(job, seconds, peak_mb=peak)
