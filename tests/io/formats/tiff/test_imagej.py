"""Plain TIFF output, opened by ImageJ itself (Debian's ``imagej``, with a JDK)."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import napari_microprep as mp

IMAGEJ = Path("/usr/share/java/ij.jar")
PROBE = """
import ij.*;

public class Probe {
    public static void main(String[] paths) {
        for (String path : paths) {
            ImagePlus image = IJ.openImage(path);
            ij.measure.Calibration scale = image.getCalibration();
            long sum = 0, place = 0;
            for (int plane = 1; plane <= image.getStackSize(); plane++) {
                ij.process.ImageProcessor pixels = image.getStack().getProcessor(plane);
                for (int i = 0; i < pixels.getPixelCount(); i++)
                    sum += ++place * (image.getBitDepth() == 24
                        ? pixels.get(i) & 0xffffff : (long) scale.getCValue(pixels.getf(i)));
            }
            System.out.println(sum + " " + image.getNChannels() + " " + image.getNSlices() + " "
                + scale.pixelHeight + " " + scale.pixelWidth + " " + scale.pixelDepth + " "
                + scale.getUnit().matches("micron|.m"));
        }
    }
}
"""
CASES = [
    ("YX", (700, 531), "uint8", "auto"),
    ("YX", (700, 531), "int16", "lzw"),
    ("YX", (70, 4100), "uint16", "auto"),
    ("YX", (70, 4100), "float32", "none"),
    ("YX", (70, 53), "bool", "auto"),
    ("YXS", (700, 531, 3), "uint8", "auto"),
    ("ZCYX", (3, 2, 7, 4100), "uint16", "auto"),
    ("ZCYX", (3, 2, 70, 53), "uint8", "none"),
]

pytestmark = pytest.mark.skipif(
    not (IMAGEJ.exists() and shutil.which("javac")), reason="ImageJ or a JDK is not installed"
)


def checksum(image):
    """Each value as ImageJ holds it, weighted by its place."""
    values = np.asarray(image).astype("int64") * (255 if image.dtype == bool else 1)
    if image.axes.endswith("S"):
        values = values @ [1 << 16, 1 << 8, 1]
    return int(values.ravel() @ np.arange(1, values.size + 1))


def test_imagej_sees_the_pixels_and_the_calibration(tmp_path, rng):
    paths, expected = [], []
    for number, (axes, shape, dtype, compression) in enumerate(CASES):
        pixels = rng.integers(-3, 3, shape).astype(dtype)
        image = mp.Image(pixels, axes=axes, pixel_size=(0.125, 0.25))
        image = image.replace(spacing={"Z": 0.3} if "Z" in axes else {})
        paths.append(tmp_path / f"{number}.tif")
        mp.write(image, paths[-1], compression=compression)
        channels_and_slices, depth = ("2 3", 0.3) if axes == "ZCYX" else ("1 1", 1.0)
        expected.append(f"{checksum(image)} {channels_and_slices} 0.125 0.25 {depth} true")
    (tmp_path / "Probe.java").write_text(PROBE)
    java = ["java", "-Djava.awt.headless=true", "-cp", IMAGEJ, tmp_path / "Probe.java", *paths]
    assert subprocess.check_output(java, text=True).splitlines() == expected
