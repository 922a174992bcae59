"""OME-TIFF output, opened by Bio-Formats itself, as Fiji and QuPath open it.

Set BIOFORMATS_JAR to a ``bioformats_package.jar``, such as that of conda-forge's
``bioformats_jar=6.7.0.post2``.
"""

import os
import shutil
import subprocess

import numpy as np
import pytest
import tifffile

import napari_microprep as mp

JAR = os.environ.get("BIOFORMATS_JAR")
PROBE = """
import java.nio.file.*;
import loci.formats.*;
import loci.formats.meta.IMetadata;

public class Probe {
    public static void main(String[] paths) throws Exception {
        loci.common.DebugTools.setRootLevel("OFF");
        for (String path : paths) {
            IFormatReader reader = new ChannelSeparator(new ImageReader());
            IMetadata xml = MetadataTools.createOMEXMLMetadata();
            reader.setMetadataStore(xml);
            reader.setFlattenedResolutions(false);
            reader.setId(path);
            String facts = FormatTools.getPixelTypeString(reader.getPixelType())
                + "|" + reader.getResolutionCount() + "|" + xml.getImageName(0)
                + "|" + xml.getPixelsPhysicalSizeY(0).value(ome.units.UNITS.MICROMETER)
                + "|" + xml.getPixelsPhysicalSizeX(0).value(ome.units.UNITS.MICROMETER);
            if (reader.getSizeZ() > 1) facts += "|" + xml.getPixelsPhysicalSizeZ(0).value();
            for (int c = 0; c < xml.getChannelCount(0); c++)
                if (xml.getChannelName(0, c) != null) facts += "|" + xml.getChannelName(0, c);
            Files.writeString(Path.of(path + ".txt"), facts);
            for (int level = 0; level < reader.getResolutionCount(); level++) {
                reader.setResolution(level);
                try (var out = Files.newOutputStream(Path.of(path + "." + level))) {
                    for (int t = 0; t < reader.getSizeT(); t++)
                        for (int z = 0; z < reader.getSizeZ(); z++)
                            for (int c = 0; c < reader.getSizeC(); c++)
                                out.write(reader.openBytes(reader.getIndex(z, c, t)));
                }
            }
            reader.close();
        }
    }
}
"""
NAMES = ("DAPI", "α-SMA &#1; <5 µm>")
CASES = [
    ("YX", (700, 531), "uint8", "auto"),
    ("YX", (700, 531), "bool", "auto"),
    ("YX", (70, 1531), "int16", "lzw"),
    ("YX", (70, 53), "float32", "none"),
    ("YX", (70, 53), "float64", "auto"),
    ("ZYX", (3, 70, 53), "uint32", "auto"),
    ("ZYX", (3, 70, 53), "bool", "none"),
    ("YXS", (600, 531, 3), "uint8", "auto"),
    ("YXS", (70, 53, 4), "uint16", "auto"),
    ("YXS", (70, 53, 2), "uint8", "auto"),
    ("TYXS", (2, 70, 53, 3), "uint8", "lzw"),
    ("ZCYX", (3, 2, 70, 1100), "uint16", "auto"),
    ("CTZYX", (2, 4, 3, 20, 21), "uint16", "auto"),
]


def in_order(raster, axes):
    """Time, slice, channel or colour, row, column."""
    return np.asarray(mp.Image(raster, axes=axes)).transpose(
        np.argsort(["TZCSYX".index(axis) for axis in axes])
    )


@pytest.mark.skipif(not (JAR and shutil.which("javac")), reason="no BIOFORMATS_JAR, or no JDK")
def test_bio_formats_sees_axes_pixels_pyramid_scale_and_names(tmp_path, rng):
    paths = [tmp_path / f"{number}.ome.tif" for number in range(len(CASES))]
    for path, (axes, shape, dtype, compression) in zip(paths, CASES, strict=True):
        image = mp.Image(
            rng.integers(-3, 3, shape).astype(dtype),
            axes=axes,
            pixel_size=(0.125, 0.25),
            spacing={"Z": 0.3} if "Z" in axes else None,
            channels=NAMES if "C" in axes else None,
        )
        mp.write(image.replace(name="Seção"), path, compression=compression, pyramid=True)
    (tmp_path / "Probe.java").write_text(PROBE)
    subprocess.run(["java", "-cp", JAR, tmp_path / "Probe.java", *paths], check=True)
    for path, (axes, _, dtype, _) in zip(paths, CASES, strict=True):
        image = mp.read(path)
        kind = {"bool": "uint8", "float32": "float", "float64": "double"}.get(dtype, dtype)
        facts = [kind, len(image.levels) + 1, "Seção", 0.125, 0.25, *[0.3] * ("Z" in axes)]
        expected = "|".join(map(str, [*facts, *NAMES * ("C" in axes)]))
        assert (tmp_path / f"{path.name}.txt").read_text("utf-8") == expected
        for number, level in enumerate((image.raster, *image.levels)):
            seen = (tmp_path / f"{path.name}.{number}").read_bytes()
            assert seen == in_order(level, axes).tobytes(), (axes, dtype, number)


def test_the_xml_is_utf_8_and_a_mask_has_eight_bits(tmp_path):
    mask = mp.Image(np.eye(9, dtype=bool), pixel_size=(1, 1), channels=["α-SMA"])
    mp.write(mask, path := tmp_path / "a.ome.tif")
    assert "&#" not in tifffile.tiffcomment(path)
    assert "α-SMA" in tifffile.tiffcomment(path)
    assert tifffile.imread(path).dtype == np.uint8
    assert mp.read(path).dtype == bool
    assert np.array_equal(mp.read(path), mask)
