"""The typed parameters of a declaration: from them come widgets, flags, recipes and docs.

A parameter of a new type accepts its object, plain data (from a recipe) and text (from the
command line) in its validator, and gives plain data back in its serialiser.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from dataclasses import field as dataclass_field
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field, PlainSerializer, PlainValidator
from pydantic.fields import FieldInfo

from napari_microprep.engine.paths import user_path
from napari_microprep.engine.reference import Reference, looks_like_a_name
from napari_microprep.engine.result_roi import ResultRoi
from napari_microprep.engine.roi import Roi

MAX_ITERATIONS = 10_000
MAX_MARGIN = 8192
"""The farthest, in pixels, that a chain of steps may look; it bounds the memory of a tile."""


@dataclass(frozen=True)
class Presentation:
    """How a parameter is shown.

    Attributes
    ----------
    unit
        Such as "px". `GREY_LEVELS` makes a widget's range follow the image.
    advanced
        Whether widgets fold it away.
    """

    unit: str = ""
    advanced: bool = False


GREY_LEVELS = "grey levels"


def parameter(
    default: Any = ...,
    *,
    help: str,
    label: str | None = None,
    unit: str = "",
    advanced: bool = False,
    **limits: Any,
) -> Any:
    """Declare a parameter of a step or a measurement: its field, flag and key in a recipe.

    Parameters
    ----------
    default
        Without one, a value must be given.
    help
        One sentence, for the tooltip and the command's help.
    label
        What a widget calls it; by default, its name.
    unit
        Such as "px".
    advanced
        Whether widgets fold it away.
    **limits
        Those of ``pydantic.Field``, such as ``ge=0``.

    Returns
    -------
    field
        To assign to an annotated attribute of the class.

    See Also
    --------
    Step, Measurement

    Examples
    --------
    >>> from napari_microprep import Step
    >>> class Blur(Step):
    ...     radius: int = parameter(1, ge=0, unit="px", help="How far it reaches.")
    >>> Blur.create(radius=3).radius
    3
    """
    field = Field(default, title=label, description=help, **limits)
    field.metadata.append(Presentation(unit, advanced))
    return field


def presentation(field: FieldInfo) -> Presentation:
    """What `parameter` was told about showing `field`."""
    return next((m for m in field.metadata if isinstance(m, Presentation)), Presentation())


def default_text(field: FieldInfo) -> str:
    """The default as one would type it; empty if there is none."""
    value = None if field.is_required() else field.default
    parts = value if isinstance(value, tuple | list) else [] if value is None else [value]
    return ",".join(f"{part:.6g}" if isinstance(part, float) else str(part) for part in parts)


def limits(field: FieldInfo) -> dict[str, float]:
    """The bounds of a number, under the keys ``ge``, ``gt``, ``le`` and ``lt``."""
    names = ("ge", "gt", "le", "lt")
    return {name: getattr(m, name) for m in field.metadata for name in names if hasattr(m, name)}


@dataclass(frozen=True)
class Files:
    """Pydantic context for parameters that live in files of their own.

    Attributes
    ----------
    folder
        What relative paths start from: the recipe's folder.
    keep
        When a recipe is saved: takes a suffix and a function that writes to a path, and returns
        the path to put in the recipe. Without it, a serialiser gives the value inline if it is
        small, and else the path that it came from.
    results
        In a recipe: the names of its results, which come before files of the same name.
    found
        Each path that `find` has given.
    """

    folder: Path = Path()
    keep: Callable[[str, Callable[[Path], object]], str] | None = None
    results: Collection[str] | None = None
    found: list[Path] = dataclass_field(default_factory=list, compare=False)

    @staticmethod
    def of(info: Any) -> Files:
        """The context of a validator's or serialiser's `info`."""
        return info.context if isinstance(info.context, Files) else Files()

    def find(self, path: str | Path) -> Path:
        """The file that a parameter names. The declaration then lists it among its `files`."""
        self.found.append(found := self.folder / user_path(path))
        return found


def _as_sequence(value: Any) -> Any:
    if isinstance(value, str):
        return [part.strip() for part in value.split(",") if part.strip()]
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    return [value] if isinstance(value, int | float) else value


CommaSeparated = BeforeValidator(_as_sequence)
"""Lets a tuple parameter also be an array, one number, or text such as ``"40,78,170"``."""


def _as_rois(value: Any, info: Any) -> tuple[Roi, ...]:
    if value is None:
        return ()
    if isinstance(value, Roi | str | Mapping) or hasattr(value, "shape"):
        value = [value]
    if not isinstance(value, list | tuple):
        raise ValueError("give a Roi, a mask, or a list of them")
    return tuple(as_roi(item, Files.of(info)) for item in value)


def as_roi(value: Any, files: Files) -> Roi:
    """As `Roi.parse`; in a recipe, also the name of a result."""
    if files.results is not None and looks_like_a_name(value):
        return ResultRoi.of(Reference(value))
    if files.results is not None and isinstance(value, Mapping) and "result" in value:
        return ResultRoi.of(Reference.parse(value))
    return Roi.parse(value)


Rois = Annotated[
    tuple[Roi, ...],
    PlainValidator(_as_rois),
    PlainSerializer(lambda rois: [roi.describe() for roi in rois]),
]
