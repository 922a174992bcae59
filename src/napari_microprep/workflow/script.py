"""A recipe as a Python script that gives the same pixels."""

from __future__ import annotations

import importlib
import inspect
from dataclasses import replace
from pathlib import Path
from typing import Any

from napari_microprep.engine.steps.parameters import Files
from napari_microprep.engine.steps.step import Measurement
from napari_microprep.io.reading import stem_of
from napari_microprep.workflow.recipe import Recipe
from napari_microprep.workflow.recipe_format import steps_as_data
from napari_microprep.workflow.wiring import names_read


def as_python(
    recipe: Recipe, source: Path | None = None, files: Files | None = None, **reading: Any
) -> str:
    """A script that reads `source`, runs `recipe` and saves the result beside it.

    `reading` are options of ``read``.
    """
    source = source or Path("input.tif")
    target = source.with_name(f"{stem_of(source)}-processed.ome.tif")
    which = "".join(f", {key}={value!r}" for key, value in reading.items() if value is not None)
    lines = ["import napari_microprep as mp", "", f"image = mp.read({str(source)!r}{which})"]
    if any(map(names_read, recipe.entries)):
        return "\n".join([*lines, *_whole(recipe, files, target), ""])
    entries = [replace(entry, name=None) for entry in recipe.entries if entry.enabled]
    for entry, step in zip(entries, steps_as_data(entries, files), strict=True):
        if isinstance(entry.declaration, Measurement):
            lines.append(f"print(mp.Recipe([{step!r}]).measure(image))")
        else:
            lines.append(f"image = {_call(step) or f'mp.Recipe([{step!r}])(image)'}")
    return "\n".join([*lines, f"mp.write(image, {str(target)!r})", ""])


def _whole(recipe: Recipe, files: Files | None, target: Path) -> list[str]:
    """Results that read each other stay one recipe, which computes each of them once."""
    steps = [f"    {step!r}," for step in steps_as_data(recipe.entries, files)]
    measures = any(entry.enabled and not entry.is_step for entry in recipe.entries)
    return [
        *("recipe = mp.Recipe([", *steps, "])"),
        *["print(recipe.measure(image))"] * measures,
        f"mp.write(recipe(image), {str(target)!r})",
    ]


def is_self_contained(recipe: Recipe) -> bool:
    """Whether a script can hold all of `recipe`, with nothing too large that is only in memory."""
    try:
        Recipe(steps_as_data(recipe.entries))
    except ValueError:
        return False
    return True


def _call(step: dict[str, Any]) -> str | None:
    """A call of the public function of the step's name, if that takes the same parameters."""
    ((name, values),) = step.items()
    function = getattr(importlib.import_module("napari_microprep"), name, None)
    accepted = list(inspect.signature(function).parameters) if callable(function) else []
    if accepted[:1] != ["image"] or not set(values) <= set(accepted):
        return None
    arguments = {key: repr(value) for key, value in values.items()}
    if "roi" in values:
        arguments["roi"] = f"[{', '.join(map(_roi, values['roi']))}]"
    return f"mp.{name}({', '.join(['image', *map('='.join, arguments.items())])})"


def _roi(described: dict[str, Any]) -> str:
    """A name, a mask and a turned ellipse have no constructor, and stay plain data."""
    (kind, coordinates), *named = described.items()
    if kind == "polygon" and not named:
        return f"mp.Roi.polygon({coordinates!r})"
    if named or kind == "mask" or isinstance(coordinates[0], list):
        return repr(described)
    return f"mp.Roi.{kind}({', '.join(map(repr, coordinates))})"
