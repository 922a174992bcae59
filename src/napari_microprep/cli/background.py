"""``microprep background``: make a background and save it."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from napari_microprep.cli.command import (
    Command,
    add_reading_options,
    add_running_options,
    read_input,
    reading_steps,
    running,
)
from napari_microprep.cli.declared import print_table
from napari_microprep.cli.terminal import say
from napari_microprep.engine.image import Image
from napari_microprep.engine.steps.declaration import ParameterError
from napari_microprep.engine.steps.parameters import default_text
from napari_microprep.filters.illumination.background import Background
from napari_microprep.filters.illumination.estimators.fields.stack_periodic import Stack
from napari_microprep.filters.illumination.estimators.mean import mean_background
from napari_microprep.filters.illumination.estimators.measured import (
    as_background,
    measured_background,
)
from napari_microprep.filters.illumination.parameter import ESTIMATORS

_OTHER_KINDS = {
    "measured": "From photographs of a blank field, or a finished flat field.",
    "mean": "The mean of saved backgrounds or of blank fields.",
    "best": "Try the kinds that need no options, print the ranking, and keep the best.",
}
_KINDS = {kind: e.summary() for kind, e in ESTIMATORS.items() if kind != "none"} | _OTHER_KINDS
_HELP = "\n".join(
    [
        "Make a background and save it, for correct-illumination or run.",
        "",
        *(f"  {kind:<14}{summary}" for kind, summary in _KINDS.items()),
        "",
        "Stack and measured take all inputs together. The other kinds save their mean.",
        "For example:",
        "  microprep background stack fields/ --out lamp.background",
        "  microprep correct-illumination in.tif out.tif --background lamp.background",
    ]
)
_FIELDS = {name: field for e in ESTIMATORS.values() for name, field in e.parameters().items()}


def _kinds_with(option: str) -> list[str]:
    kinds = [kind for kind, estimator in ESTIMATORS.items() if option in estimator.parameters()]
    return [*kinds, "measured"] if option in ("dark", "finished") else kinds


def _flag(option: str) -> str:
    return "--" + option.replace("_", "-")


def _add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "kind",
        metavar="KIND",
        choices=_KINDS,
        type=lambda word: word.replace("-", "_"),
        help="one of the above",
    )
    parser.add_argument("sources", metavar="INPUT", nargs="+", help="file, folder or pattern")
    parser.add_argument(
        "--out",
        metavar="FILE",
        type=Path,
        required=True,
        help="a .background file; or an image, such as a .tif, of its values in float",
    )
    group = parser.add_argument_group("parameters")
    for name, field in _FIELDS.items():
        flag, text = _flag(name), f"{', '.join(_kinds_with(name))}: {field.description}"
        if field.annotation is bool:
            group.add_argument(flag, action="store_true", default=None, help=text)
        else:
            default = f" (default: {default_text(field)})" if default_text(field) else ""
            group.add_argument(flag, help=text + default)
    group.add_argument(
        "--finished",
        action="store_true",
        default=None,
        help="measured: The input is a flat field that the dark field has been taken off already. "
        "Floats whose mean is 1 are taken to be one.",
    )
    add_reading_options(parser)
    add_running_options(parser)


def _run(options: argparse.Namespace) -> None:
    from napari_microprep.io.reading import is_image_path
    from napari_microprep.io.storage.atomic import check_target
    from napari_microprep.io.writing import check_apart

    names = *_FIELDS, "finished"
    values = {name: value for name in names if (value := getattr(options, name)) is not None}
    for name in values:
        if options.kind not in _kinds_with(name):
            raise ParameterError(f"{_flag(name)} is for {' and '.join(_kinds_with(name))} only")
    with running(options):
        check_target(options.out, overwrite=options.overwrite, folder=options.out.is_dir())
        paths = _paths(options.sources, options.kind)
        for path in [*paths, *map(Path, filter(None, [options.dark]))]:
            check_apart(path, options.out)
        background = _make(options, values, paths)
        as_image = is_image_path(options.out) or options.out.suffix.lower() == ".zarr"
        keep = background.export if as_image else background.save
        keep(options.out, overwrite=options.overwrite)
    if not options.quiet:
        say(f"Saved a background of shape {background.shape} to {options.out}")


def _paths(sources: Sequence[str], kind: str) -> list[Path]:
    from napari_microprep.io.listing import find_files, find_images

    paths: list[Path] = []
    for source in sources:
        saved = [path for path in find_files([source]) if path.suffix == ".background"]
        paths += saved if saved and kind == "mean" else find_images(source)
    return paths


def _make(options: argparse.Namespace, values: dict[str, Any], paths: list[Path]) -> Background:
    images = (read_input(path, options) for path in paths)
    if options.kind == "mean":
        return mean_background(map(as_background, paths))
    if options.kind == "stack":
        plain = options.series is None and not reading_steps(options)
        return Stack.create(**values).from_images(paths if plain else list(images))
    if options.kind == "best":
        if len(paths) > 1:
            raise ParameterError("best takes one image")
        return _best(next(images))
    if options.kind == "measured":
        return measured_background(list(images), **values)
    estimator = ESTIMATORS[options.kind].create(**values)
    each = (estimator.estimate(image) for image in images)
    return mean_background(each) if len(paths) > 1 else next(each)


def _best(image: Image) -> Background:
    from napari_microprep.filters.illumination.best_correction import (
        rank_corrections,
        ranking_table,
    )
    from napari_microprep.filters.illumination.parameter import background_for

    trials = rank_corrections(image)
    print_table(ranking_table(trials))
    winner = next(trial for trial in trials if trial.background is not None)
    assert winner.background is not None
    advice = "The image needs no correction; next best: " if winner is not trials[0] else "Best: "
    say(f"{advice}{winner.name}, with --method {winner.method}")
    return background_for(winner.background, image)


COMMAND = Command("background", _HELP, _add_arguments, _run)
