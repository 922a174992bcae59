"""Parameters and steps in a few words."""

from __future__ import annotations

from typing import Any

from pydantic.fields import FieldInfo

from napari_microprep.engine.steps.declaration import Declaration
from napari_microprep.engine.steps.inputs import Input
from napari_microprep.engine.steps.parameters import presentation
from napari_microprep.filters.footprint.model import Footprint, drawn_as
from napari_microprep.filters.illumination.background import Background
from napari_microprep.filters.illumination.estimators.base import Estimator
from napari_microprep.filters.reconstruction.marker import Seeds
from napari_microprep.measure.classification.model import PhaseModel
from napari_microprep.viewer.editors.basic import as_text


def label_of(name: str, field: FieldInfo) -> str:
    """What a parameter is called in a widget."""
    return field.title or name.replace("_", " ").capitalize()


def in_words(value: Any) -> str:
    """The value of any parameter."""
    match value:
        case Estimator():
            return value.label()
        case Background():
            return f"fixed ({value.record.get('kind', 'measured')})"
        case Seeds():
            counts = {"point": len(value.points), "shape": len(value.regions)}
            return ", ".join(f"{n:,} {noun}{'s' * (n > 1)}" for noun, n in counts.items() if n)
        case Input():
            return value.name
        case PhaseModel():
            return ", ".join(value.names.values())
        case Footprint():
            shape, numbers = drawn_as(value) or ("your own", ())
            return f"{shape} {as_text(numbers)}".strip()
        case ((*first_row,), *other_rows):
            return f"{len(other_rows) + 1} × {len(first_row)}"
    return as_text(value)


def pixel_size_text(size: Any) -> str:
    """A pixel size as the step "set_scale" reads it."""
    if not isinstance(size, tuple | list):
        return as_text(size)
    return " x ".join(f"{side:g} µm" for side in dict.fromkeys(size))


def _is_off(value: Any, default: Any) -> bool:
    return isinstance(value, int | float) and value == default == 0


def describe(declaration: Declaration) -> str:
    """A step's title and common parameters, on one line."""
    shown = []
    for name, field in declaration.parameters().items():
        value = getattr(declaration, name)
        words = (pixel_size_text if name == "pixel_size" else in_words)(value)
        is_unused = name == "volume" or (not field.is_required() and _is_off(value, field.default))
        if words and not (presentation(field).advanced or is_unused):
            shown.append(f"{label_of(name, field).lower()} {words}")
    channel = getattr(declaration, "only_channel", None)
    title = declaration.title + (f" of {channel}" if channel else "")
    title += " in 3-D" * bool(getattr(declaration, "volume", False))
    title += " in ROI" * bool(declaration.roi)
    return f"{title}: {'; '.join(shown)}" if shown else title
