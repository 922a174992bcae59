"""Opening a mosaic with no pyramid in a real napari window, and reading windows of it."""

import json
import os
import shutil
import subprocess
import sys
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
        yield Figure(f"{job}: first picture", f"{seen['first']:.2f} s", "at most 2 s")
        yield Figure(f"{job}: overview refined", f"{seen['refined']:.1f} s")
        yield Figure(f"{job}: sharp after a zoom or pan, slowest", f"{seen['sharp']:.2f} s")
        yield Figure(
            f"{job}: longest hold of the GUI thread by our code",
            f"{1000 * seen['ours']:.0f} ms",
            "at most 100 ms",
        )
        yield Figure(
            f"{job}: longest hold, with napari's own work and drawing",
            f"{1000 * seen['all']:.0f} ms",
        )
    yield Figure(
        "Importing the reader and dask, the first time, on the GUI thread",
        f"{1000 * seen['imports']:.0f} ms",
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
        copy=best_time(pixels.copy),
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
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    return json.loads(output.splitlines()[-1])


def _timed(function, times):
    def timed(*arguments, **options):
        start = time.perf_counter()
        try:
            return function(*arguments, **options)
        finally:
            times.append(time.perf_counter() - start)

    return timed


def _browse(path):
    import napari
    from qtpy.QtWidgets import QApplication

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
    from napari_microprep.viewer import reader
    from napari_microprep.viewer.compat import progressive_array

    imports, holds = time.perf_counter() - start, []
    reader.read_layers = _timed(reader.read_layers, holds)
    progressive_array._Window.__array__ = _timed(progressive_array._Window.__array__, holds)
    progressive_array.ProgressiveLoader._fit_contrast = _timed(
        progressive_array.ProgressiveLoader._fit_contrast, holds
    )
    (layer,) = viewer.open(path, plugin="napari-microprep")
    turns.append(time.perf_counter() - start)
    display = layer.data[0].window.display
    overview = display.overview
    first = until(lambda: layer.thumbnail[..., :3].any()) - start

    def settled():
        return not overview.is_busy and display._drawn == overview.changes

    refined = until(settled) - start
    sharp = []
    for zoom, y, x in [(2.0**-k, 9000, 20000) for k in range(4, -2, -1)] + [
        (1, 9000 + 700 * k, 20000 + 1500 * k) for k in range(1, 6)
    ]:
        begun = time.perf_counter()
        viewer.scene.camera.center, viewer.scene.camera.zoom = (y, x), zoom
        until(lambda: time.perf_counter() > begun + 0.05)  # noqa: B023 (called at once)
        sharp.append(until(settled) - begun)
    viewer.close()
    longest = {"sharp": max(sharp), "ours": max(holds), "all": max(turns)}
    return {"imports": imports, "first": first, "refined": refined, **longest}


if __name__ == "__main__":
    print(json.dumps(_browse(sys.argv[1])))
