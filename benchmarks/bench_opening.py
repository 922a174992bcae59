"""Opening a mosaic with no pyramid in a real napari window, and reading windows of it."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import threading
import time

import numpy as np
import tifffile

import napari_microprep as mp
from benchmarks.harness import Figure, Speed, best_time
from benchmarks.inputs import MOSAIC, WORK, mosaic_file, ore
from napari_microprep.engine.box import Box

SCREEN = (1080, 1920)


def run():
    yield _window()
    for kind, path in (("uncompressed", mosaic_file()), ("compressed strips", _compressed_file())):
        seen = _in_a_window(path)
        job = f"Open {MOSAIC[1]} x {MOSAIC[0]}, {kind}"
        yield Figure(
            f"{job}: first picture; overview refined",
            f"{seen['first']:.2f} s; {seen['refined']:.1f} s",
        )
        yield Figure(
            f"{job}: longest hold of the window while zoomed out; at full resolution",
            f"{1000 * seen['coarse']:.0f} ms; {1000 * seen['full']:.0f} ms",
        )
    yield Figure(
        "The first ROI; the first Labels layer, with an empty numba cache",
        f"{1000 * seen['shape']:.0f} ms; {1000 * seen['labels']:.0f} ms",
    )


def _window():
    path, (y, x), (rows, columns) = mosaic_file(), (15000, 30000), SCREEN
    raster, box = mp.read(path).raster, Box(y, x, y + rows, x + columns)
    pixels = raster.read((), box)

    def mapped():
        return np.array(tifffile.memmap(path, mode="r")[box.slices])

    assert np.array_equal(pixels, mapped())
    return Speed(
        f"Open the mosaic's TIFF and read {columns} x {rows} from its middle",
        best_time(lambda: mp.read(path).raster.read((), box)),
        "tifffile.memmap",
        best_time(mapped),
    )


def _compressed_file():
    path = WORK / f"mosaic-{MOSAIC[1]}x{MOSAIC[0]}-deflate.tif"
    if not path.exists():
        import imagecodecs

        band = ore((1024, MOSAIC[1]))
        strips = [imagecodecs.zlib_encode(band[y : y + 16]) for y in range(0, 1024, 16)]
        partial = path.with_suffix(".partial")
        tifffile.imwrite(
            partial,
            (strips[index % len(strips)] for index in range(MOSAIC[0] // 16)),
            shape=MOSAIC,
            dtype="uint8",
            rowsperstrip=16,
            compression="zlib",
        )
        partial.rename(path)
    return path


def _in_a_window(path):
    command = [sys.executable, "-m", "benchmarks.bench_opening", str(path)]
    if sys.platform == "linux" and not os.environ.get("DISPLAY") and shutil.which("xvfb-run"):
        command = ["xvfb-run", "-a", "-s", "-screen 0 1920x1080x24", *command]
    with tempfile.TemporaryDirectory() as cache:
        cold = {**os.environ, "NUMBA_CACHE_DIR": cache}
        done = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, env=cold)
    return json.loads(done.stdout.splitlines()[-1])


def _browse(path):
    import napari
    from qtpy.QtWidgets import QApplication

    from napari_microprep.viewer.compat.warm_up import warm_up

    viewer = napari.Viewer()
    viewer.window.resize(*SCREEN[::-1])
    # The first image layer in a process costs napari much, whoever supplies it.
    viewer.add_image(np.zeros((8, 8), np.uint8))
    QApplication.processEvents()
    viewer.layers.clear()
    turns = []

    def until(condition):
        while True:
            begun = time.perf_counter()
            QApplication.processEvents()
            turns.append(time.perf_counter() - begun)
            if condition():
                return time.perf_counter()
            time.sleep(0.005)

    start = time.perf_counter()
    (layer,) = viewer.open(path, plugin="napari-microprep")
    loader = layer.data[-1].loader
    seen = {"first": until(lambda: layer.thumbnail[..., :3].any()) - start}

    def settled():
        return not loader.overview.is_busy and loader._drawn == loader.overview.changes

    seen["refined"] = until(settled) - start
    holds = {"coarse": list(turns), "full": []}
    height, width = layer.data.shape
    zooms = [(2.0**-k, 0) for k in range(4, -2, -1)]
    for zoom, pan in [*zooms, *((1, k) for k in range(1, 6))]:
        turns.clear()
        begun = time.perf_counter()
        viewer.scene.camera.center = height // 4 + 700 * pan, width // 4 + 1500 * pan
        viewer.scene.camera.zoom = zoom
        until(lambda: time.perf_counter() > begun + 0.05 and settled())  # noqa: B023
        holds["coarse" if layer.data_level else "full"] += turns
    warm_up()  # as any of our widgets does when it opens
    until(lambda: not any(t.name == "microprep-warm-up" for t in threading.enumerate()))
    for name, add in (
        ("shape", lambda: viewer.add_shapes(ndim=2).add_rectangles([[0, 0], [500, 500]])),
        ("labels", lambda: viewer.add_labels(np.eye(1000, dtype=np.uint32))),
    ):
        begun = time.perf_counter()
        add()
        seen[name] = time.perf_counter() - begun
    viewer.close()
    return seen | {name: max(times) for name, times in holds.items()}


if __name__ == "__main__":
    print(json.dumps(_browse(sys.argv[1])))
