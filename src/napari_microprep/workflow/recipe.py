"""A recipe: steps and measurements that can be saved, loaded and repeated."""

from __future__ import annotations

import hashlib
import os
import shutil
import tempfile
from collections.abc import Callable, Iterable, Mapping
from itertools import groupby
from pathlib import Path
from typing import Any

from napari_microprep.engine.execution.job import warn
from napari_microprep.engine.image import Image, as_image
from napari_microprep.engine.paths import user_path
from napari_microprep.engine.provenance import RECIPE_VERSION
from napari_microprep.engine.steps.parameters import Files
from napari_microprep.engine.steps.step import ImageLike, Measurement, Step, same_kind
from napari_microprep.engine.table import Cell, Table, stacked
from napari_microprep.io.listing import relative_name
from napari_microprep.io.reading import is_image_path, read
from napari_microprep.io.storage.atomic import atomic, check_target
from napari_microprep.io.text import is_unicode, read_text
from napari_microprep.workflow import plain_yaml
from napari_microprep.workflow.history import Entry, active_steps
from napari_microprep.workflow.image_parts import image_parts
from napari_microprep.workflow.recipe_format import (
    VERSION_WITH_ROIS,
    RecipeError,
    entries_from,
    regions_as_data,
    regions_from,
    steps_as_data,
    with_paths_changed,
)
from napari_microprep.workflow.regions import Regions

MAX_BYTES = 4 << 20


class Recipe:
    """A chain of steps, run fused: each tile of the source is read once.

    Parameters
    ----------
    steps
        As under ``steps`` in a recipe file: each a mapping from a step's name to its parameters.

    Examples
    --------
    >>> import numpy as np
    >>> recipe = Recipe([{"delineate": {"threshold": 40}}, {"invert": {}}])
    >>> recipe(np.array([[10, 10, 60, 200, 200]], np.uint8))
    array([[245, 245, 245,  55,  55]], dtype=uint8)
    """

    def __init__(self, steps: Iterable[Mapping[str, Any] | str | Entry] = ()) -> None:
        if isinstance(steps, str | os.PathLike | Mapping) or not isinstance(steps, Iterable):
            raise ValueError("Recipe takes a list of steps; Recipe.load opens a file")
        self.entries = entries_from({"version": RECIPE_VERSION, "steps": list(steps)}, Files())
        self.regions = Regions()

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Recipe:
        """Read a YAML recipe, or the recipe that a TIFF or Zarr saved by us was made with.

        Raises ValueError, with the line and the cause, if any part of it is wrong.
        """
        path = user_path(path)
        lines: dict[plain_yaml.Place, int] = {}
        try:
            if is_image_path(path):
                data = _recorded_in(path)
            else:
                data, lines = plain_yaml.load(read_text(path, limit=MAX_BYTES))
                if not str(data).isascii() and not is_unicode(path.read_bytes()):
                    warn(f"{path.name} is not UTF-8, so it was read as Windows-1252: check accents")
            recipe = cls(entries_from(data, Files(path.absolute().parent)))
            recipe.regions = regions_from(data)
            return recipe
        except plain_yaml.YamlError as error:
            raise ValueError(f"{path.name}, line {error.line}: {error}") from None
        except RecipeError as error:
            places = (error.place[:length] for length in range(len(error.place), -1, -1))
            line = next((f", line {lines[place]}" for place in places if place in lines), "")
            raise ValueError(f"{path.name}{line}: {error}") from None

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the recipe as YAML. Backgrounds and markers held in memory are saved beside it."""
        path = user_path(path).absolute()
        if is_image_path(path):
            raise ValueError(f"{path.name} is named like an image: end a recipe's name in .yaml")
        check_target(path, overwrite=overwrite)
        steps = steps_as_data(self.entries, Files(path.parent, keeper(path.parent, path.stem)))
        steps = with_paths_changed(steps, lambda file: relative_name(file, path.parent))
        version = VERSION_WITH_ROIS if self.regions.rois else RECIPE_VERSION
        data = {"version": version, "steps": steps, **regions_as_data(self.regions)}
        text = "".join(f"# {part} belongs to one image.\n" for part in image_parts(self.entries))
        text += plain_yaml.dump(data)
        if len(text.encode()) > MAX_BYTES:
            raise ValueError(
                f"the recipe would be larger than {MAX_BYTES >> 20} MB, and could not be opened "
                "again: use ROIs or markers with less detail"
            )
        with atomic(path, overwrite=overwrite) as temporary:
            temporary.write_text(text, encoding="utf-8")

    def __call__(self, image: ImageLike, *, rgb: bool | None = None) -> ImageLike:
        """The filtered image, of the same kind as `image`. Measurements are left to `measure`."""
        result = as_image(image, rgb)
        for step in active_steps(self.entries):
            result = step(result)
        return same_kind(result, image)

    def measure(self, image: Any, *, rgb: bool | None = None) -> list[dict[str, Cell]]:
        """The rows of the measuring steps, each of which sees the steps before it."""
        table = measurements(self, as_image(image, rgb))
        return [dict(zip(table.columns, row, strict=True)) for row in table.rows]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Recipe) and self.entries == other.entries

    def __repr__(self) -> str:
        names = [entry.declaration.name for entry in self.entries if entry.enabled]
        return f"<Recipe: {', '.join(names) or 'no steps'}>"


Measured = list[tuple[int, Measurement, Table]]
"""Each measurement of a recipe, with its number from 1 and its table."""


def measured(recipe: Recipe, image: Image, result: Image | None = None) -> Measured:
    """Run the measuring steps. A `result` that is at hand is not computed again."""
    from napari_microprep.measure.liberation.measurements import measure_together

    remaining = len(active_steps(recipe.entries))
    enabled = [(n, e.declaration) for n, e in enumerate(recipe.entries, start=1) if e.enabled]
    tables: Measured = []
    for are_steps, group in groupby(enabled, lambda pair: isinstance(pair[1], Step)):
        numbers, run = zip(*group, strict=True)
        if are_steps:
            remaining -= len(run)
            for step in run:
                image = result if result is not None and not remaining else step(image)
        else:  # measurements in a row may share a pass
            tables += zip(numbers, run, measure_together(image, run), strict=True)
    return tables


def as_one_table(tables: Measured) -> Table:
    """Of several tables, a first column says which measurement each row is from."""
    named = [(f"{each.name} (step {number})", table) for number, each, table in tables]
    return named[0][1] if len(named) == 1 else stacked("measurement", named)


def measurements(recipe: Recipe, image: Image, result: Image | None = None) -> Table:
    """One table of all measuring steps."""
    return as_one_table(measured(recipe, image, result))


def keeper(folder: Path, stem: str) -> Callable[[str, Callable[[Path], object]], str]:
    """A `Files.keep` that names each file by its contents, so it never replaces another."""

    def keep(suffix: str, save: Callable[[Path], object]) -> str:
        with tempfile.TemporaryDirectory() as scratch:
            save(draft := Path(scratch, f"draft{suffix}"))
            with draft.open("rb") as file:
                digest = hashlib.file_digest(file, "sha256").hexdigest()
            path = folder / f"{stem}-{digest[:10]}{suffix}"
            if not path.exists():
                with atomic(path) as temporary:
                    shutil.move(draft, temporary)
        return str(path)

    return keep


def _recorded_in(path: Path) -> Any:
    """The steps that made the image, and the measurements and ROIs that were saved with it."""
    saved = record = read(path).provenance
    # An image that was only saved again has the recipe one record down.
    while record and record.get("recipe") == {"version": RECIPE_VERSION, "steps": []}:
        record = record["earlier"] if isinstance(record.get("earlier"), dict) else None
    notes = saved and saved.get("document")
    if not (record or isinstance(notes, dict)):
        raise ValueError(f"{path.name} is an image that records no recipe")
    recipe = record.get("recipe") if record else {"version": RECIPE_VERSION, "steps": []}
    try:
        more = {key: notes[key] for key in ("rois", "use_rois") if key in notes}  # type: ignore
        return {**recipe, **more, "steps": recipe["steps"] + notes["measurements"]}  # type: ignore
    except (TypeError, LookupError):
        return recipe
