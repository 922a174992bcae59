"""``microprep demo``: the main job, on a generated ore section."""

from __future__ import annotations

import argparse
from pathlib import Path

import numpy as np

from napari_microprep.cli.command import Command
from napari_microprep.cli.terminal import say
from napari_microprep.cli.view import open_in_napari, why_no_window

_PHASES = {
    "colours": ["#23272e", "#5b9bd5", "#d1495b", "#d9a514"],
    "densities": [0, 2.65, 4.1, 5.0],
    "medium": "resin",
}


def _add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out", type=Path, metavar="FOLDER", help="where to write (default: a new folder, demo)"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace existing results")
    parser.add_argument("--no-view", action="store_true", help="do not open napari")


def _unused_folder() -> Path:
    folder, number = Path("demo"), 1
    while folder.exists():
        number += 1
        folder = Path(f"demo-{number}")
    return folder


def _run(options: argparse.Namespace) -> int:
    from napari_microprep import sample_data
    from napari_microprep.display.contact_sheet import contact_sheet
    from napari_microprep.engine.image import Image
    from napari_microprep.io.storage.atomic import check_target
    from napari_microprep.io.writing import write
    from napari_microprep.report.writing import write_report
    from napari_microprep.workflow.recipe import Recipe

    folder = options.out or (Path("demo") if options.overwrite else _unused_folder())
    folder.mkdir(parents=True, exist_ok=True)
    section = sample_data.ore_section(crushed=True)
    raw = Image(section.image, pixel_size=sample_data.PIXEL_SIZE)
    phases = {"thresholds": sample_data.PHASE_THRESHOLDS, "names": sample_data.PHASE_NAMES}
    recipe = Recipe(
        [
            {"correct_illumination": {"background": "auto"}},
            {"delineate": {"threshold": 40}},
            {"area_fractions": phases | _PHASES},
        ]
    )
    check_target(report := folder / "report.html", overwrite=options.overwrite)
    result = recipe(raw)
    stages = {"Before": section.image, "After": np.asarray(result)}
    details = {f"{name}, enlarged": pixels[-128:, :128] for name, pixels in stages.items()}
    outputs = {
        folder / "ore.tif": raw,
        folder / "result.tif": result,
        folder / "before-after.png": Image(contact_sheet(stages | details, columns=2, width=512)),
    }
    for path, image in outputs.items():
        write(image, path, overwrite=options.overwrite)
    recipe.save(folder / "recipe.yaml", overwrite=options.overwrite)
    write_report(recipe, folder / "ore.tif", report, overwrite=options.overwrite)
    before, after = (
        np.mean(np.digitize(pixels, sample_data.PHASE_THRESHOLDS) != section.phases)
        for pixels in stages.values()
    )
    say("Evened out the light and removed the halos of a generated ore section.")
    say(f"Pixels in the wrong phase: {100 * before:.2f} % before, {100 * after:.2f} % after.")
    say(f"Wrote ore.tif, result.tif, before-after.png and recipe.yaml to {folder.absolute()}")
    say(f"The report has shares, grain sizes and liberation: {report.absolute().as_uri()}")
    if options.no_view:
        return 0
    if reason := why_no_window():
        say(f"Not opening napari: {reason}.")
        return 0
    return open_in_napari(list(outputs)[:2])


COMMAND = Command(
    "demo", "Clean and measure a generated ore section, and write its report.", _add_arguments, _run
)
