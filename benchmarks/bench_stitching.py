"""Registration beside other stitchers, and the light, on real and on generated tiles.

The peers are optional: ``pip install multiview-stitcher ashlar``. Ashlar needs Java.
"""

import time
from functools import partial

import numpy as np

import napari_microprep as mp
from benchmarks.harness import Figure, Speed, best_time
from benchmarks.inputs import SHARED, tissue
from benchmarks.stitching_peers import PEERS, is_installed, quietly
from napari_microprep.engine.execution.job import Job
from tests.mosaic import scenes
from tests.mosaic.test_align import SHIFTS, aligned, drifting

SETS = ("tma_transmitted", "sem_gain_steps", "zeiss_polarised", "zircon_reflected")
COMPARED = SETS[:3]
"""The zircon set has no stage positions to give to the peers."""


def usable_peers():
    tiles, nominal, _ = scenes.cut(scenes.texture(), [(0, 0), (0, 1)], (256, 256))
    peers, absent = {}, {}
    for name, peer in PEERS.items():
        try:
            if is_installed(name):
                quietly(peer, tiles, nominal)  # so that imports are not timed
                peers[name] = partial(quietly, peer)
            else:
                absent[name] = "not installed"
        except Exception as error:
            absent[name] = f"does not run ({type(error).__name__})"
    return peers, absent


def compare(label, peers, tiles, rough, true, blank=()):
    """All get the same grey arrays and the same rough positions."""
    ours = partial(mp.register_tiles, tiles, rough)
    errors = {"ours": scenes.worst_shift(ours(), true, tiles[0].shape, blank)}
    seconds = {}
    for name, peer in peers.items():
        start = time.perf_counter()
        found = peer(tiles, rough)
        seconds[name] = time.perf_counter() - start
        errors[name] = scenes.worst_shift(found, true, tiles[0].shape, blank)
    fastest = min(seconds, key=seconds.get, default="")
    yield Speed(f"Register {label}", best_time(ours), fastest, seconds.get(fastest))
    text = ", ".join(f"{name} {error:.2f} px" for name, error in errors.items())
    yield Figure(f"Worst shift between neighbours, {label}", text)


def real_sets(peers):
    shifts, mismatches = [], []
    for name in SETS:
        files, reference = scenes.real_set(SHARED / "tiles" / name)
        image = mp.stitch(files)
        mosaic, short = image.raster.mosaic, name.split("_")[0]
        error = scenes.worst_shift(mosaic.positions, reference, mosaic.tiles.size)
        shifts.append(f"{short} {error:.2f} px")
        mismatches.append(f"{short} {scenes.mismatch(image):.2f}")
        if name in COMPARED:
            tiles = [np.atleast_3d(mp.read(file)).mean(axis=2).astype(np.uint8) for file in files]
            rough = np.rint(reference + np.random.default_rng(0).uniform(-4, 4, reference.shape))
            yield from compare(f"{short}, {len(files)} tiles", peers, tiles, rough, reference)
    yield Figure("Worst shift from the files alone, without positions", ", ".join(shifts))
    yield Figure("Mismatch left in the overlaps, as fitted", ", ".join(mismatches))


def generated_sets(peers):
    scene = tissue((1024, 1024))
    tiles, nominal, true, blank = scenes.blank_grid(scene, (4, 5), (220, 220))
    yield from compare("20 generated tiles, 4 blank", peers, tiles, nominal, true, blank)
    tiles, nominal, true = scenes.cut(scene, list(np.ndindex(4, 4)), (256, 256), overlap=0.12)
    for centre, words in (((0, 0), "centred"), ((0.15, -0.2), "off centre")):
        errors = [
            scenes.error_against(
                scene, mp.stitch(scenes.lit(tiles, centre=centre, seed=seed), nominal), true
            )
            for seed in range(5)
        ]
        yield Figure(
            f"Error of a 4 x 4 mosaic of H&E, gains of ±8 %, vignette {words}",
            f"median {np.median(errors):.1%}, worst of 5 draws {max(errors):.1%}",
        )


def drift():
    scene, errors = tissue((1024, 1024)), []
    for noise in (2, 20):
        shifts = aligned(drifting(scene, noise=noise))[1]
        errors.append(f"{np.abs(shifts + SHIFTS).max():.2f} px with a noise of {noise}")
    yield Figure("Worst error of align, 5 frames of H&E", ", ".join(errors))


def run():
    peers, absent = usable_peers()
    with Job().active():  # the warnings about blank tiles are expected
        rows = [*(real_sets(peers) if (SHARED / "tiles").is_dir() else ()), *generated_sets(peers)]
    yield from rows
    yield from drift()
    for name, reason in absent.items():
        yield Figure(f"Stitching with {name}", reason)
