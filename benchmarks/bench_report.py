"""The report of the ore mosaic and of a batch, whole process: time, memory and size."""

import tempfile
from pathlib import Path

import numpy as np
import tifffile

import napari_microprep as mp
from benchmarks.harness import MICROPREP, Figure, Speed, whole_process
from benchmarks.inputs import MOSAIC, mosaic_file, ore

COUNT, FIELD = 300, (512, 512)
PHASES = {"thresholds": [48, 105, 175], "medium": 1}
STEPS = [{"delineate": {"threshold": 40}}, {"area_fractions": PHASES}]


def run(mosaic=MOSAIC, count=COUNT):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        fields, recipe, page = folder / "fields", folder / "recipe.yaml", folder / "report.html"
        fields.mkdir()
        for index in range(count):
            tifffile.imwrite(fields / f"{index}.tif", np.roll(ore(FIELD), 5 * index, axis=1))
        mp.Recipe(STEPS).save(recipe)

        def report(source):
            flags = "--out", page, "--overwrite", "--quiet", "--pixel-size", "0.5um"
            return whole_process(MICROPREP, "report", recipe, source, *flags)

        report(fields / "0.tif")  # compiles the kernels
        jobs = {
            f"the {mosaic[1]} x {mosaic[0]} ore mosaic": mosaic_file(mosaic),
            f"{count} fields of {FIELD[1]} x {FIELD[0]}": fields,
        }
        for what, source in jobs.items():
            seconds, memory = report(source)
            assert "Liberated share" in page.read_text(encoding="utf-8")
            job = f"Report of {what}: delineate, shares, sizes, liberation, association"
            yield Speed(job, seconds, peak_mb=memory)
            megabytes = page.stat().st_size / 1e6
            yield Figure(f"Size of the report of {what}", f"{megabytes:.1f} MB")
