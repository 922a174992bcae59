"""Write ``docs/reference.md`` from the declarations: ``python -m docs.make_reference``."""

import inspect
from pathlib import Path
from typing import Literal, get_args, get_origin

import napari_microprep as mp
from napari_microprep.engine.steps.parameters import default_text, limits, presentation
from napari_microprep.engine.steps.step import Measurement, Step
from napari_microprep.workflow.catalogue import our_declarations

PAGE = Path(__file__).with_name("reference.md")
INTRODUCTION = """\
# Reference

<!-- Made by `make docs` from the step declarations and docstrings: edit those. -->

A step's name is its key in a [recipe](recipes.md). With hyphens it is a command, and its
parameters are flags: `microprep top-hat in.tif out.tif --footprint disk:31`. Every step and
measurement also takes `roi`, and a filter takes `only_channel`.
Grey levels are the image's own units.
"""
_SIGNS = {"ge": "≥", "gt": ">", "le": "≤", "lt": "<"}


def reference():
    parts = [INTRODUCTION]
    for heading, kind in (("Steps", Step), ("Measurements", Measurement)):
        parts.append(f"## {heading}\n")
        parts += [_section(d) for d in our_declarations().values() if issubclass(d, kind)]
    return "\n".join([*parts, _python_names()])


def _section(declared):
    lines = [f"### `{declared.name}`", "", declared.help(), ""]
    if declared.parameters():
        lines += ["| Parameter | Default | Values | Meaning |", "| --- | --- | --- | --- |"]
        lines += [*(_row(name, field) for name, field in declared.parameters().items()), ""]
    return "\n".join(lines)


def _row(name, field):
    default = (
        "required" if field.is_required() else default_text(field) and f"`{default_text(field)}`"
    )
    words = get_args(field.annotation) if get_origin(field.annotation) is Literal else ()
    bounds = [f"{_SIGNS[kind]} {value:g}" for kind, value in limits(field).items()]
    values = ", ".join(
        filter(None, [*(f"`{w}`" for w in words), *bounds, presentation(field).unit])
    )
    meaning = field.description.replace("|", "\\|")
    return f"| `{name}` | {default} | {values} | {meaning} |"


def _python_names():
    lines = [
        "## Python",
        "",
        "These are all the public names of `import napari_microprep as mp`; `help()` on each gives",
        "its arguments and an example. Everything else is internal and may change.",
        "",
        "| Name | What it does |",
        "| --- | --- |",
    ]
    names = {name: getattr(mp, name) for name in mp.__all__ if not name.startswith("_")}
    names |= {f"footprints.{name}": getattr(mp.footprints, name) for name in mp.footprints.__all__}
    for name, thing in sorted(names.items()):
        lines.append(
            f"| `mp.{name}` | {inspect.getdoc(thing).splitlines()[0].replace('``', '`')} |"
        )
    return "\n".join([*lines, ""])


if __name__ == "__main__":
    PAGE.write_text(reference(), encoding="utf-8")
