"""A recipe: steps and measurements that can be saved, loaded and repeated."""

from __future__ import annotations

import hashlib
import os
import shutil
import tempfile
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from napari_microprep.engine.execution.job import warn
from napari_microprep.engine.image import Image, as_image
from napari_microprep.engine.paths import user_path
from napari_microprep.engine.provenance import RECIPE_VERSION
from napari_microprep.engine.steps.parameters import Files
from napari_microprep.engine.steps.step import ImageLike, same_kind
from napari_microprep.engine.table import Cell, Table, stacked
from napari_microprep.io.listing import relative_name
from napari_microprep.io.reading import is_image_path, read
from napari_microprep.io.storage.atomic import atomic, check_target
from napari_microprep.io.text import read_text
from napari_microprep.io.writing import check_apart
from napari_microprep.workflow import plain_yaml
from napari_microprep.workflow.chain import Chain, Measured, measured
from napari_microprep.workflow.history import Entries, Entry
from napari_microprep.workflow.image_parts import image_parts
from napari_microprep.workflow.readers import Readers
from napari_microprep.workflow.recipe_format import (
    RecipeError,
    entries_from,
    regions_as_data,
    regions_from,
    steps_as_data,
    unordered_entries,
    with_paths_changed,
)
from napari_microprep.workflow.regions import Regions

MAX_BYTES = 4 << 20


class Recipe:
    """Steps and measurements, in order. Each result is computed once, and only if it is needed.

    Parameters
    ----------
    steps
        As under ``steps`` in a recipe file: each a mapping from a step's name to its parameters.
        Among these, ``as`` names the result, and ``from`` takes an earlier one.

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
        self._path: Path | None = None
        self._made_on: str | None = None

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Recipe:
        """Read a YAML recipe, or the recipe that a TIFF or Zarr saved by us was made with.

        Raises ValueError, with the line and the cause, if any part of it is wrong.
        """
        path = user_path(path)
        lines: dict[plain_yaml.Place, int] = {}
        made_on = None
        try:
            if is_image_path(path):
                data, made_on = _recorded_in(path)
            else:
                data, lines = plain_yaml.load(read_text(path, limit=MAX_BYTES))
            recipe = cls(entries_from(data, Files(path.absolute().parent)))
            recipe.regions, recipe._path = regions_from(data), path.absolute()
            recipe._made_on = made_on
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
        read = [file for entry in self.entries for file in entry.declaration.files()]
        check_apart(read, path)
        check_target(path, overwrite=overwrite)
        steps = steps_as_data(self.entries, Files(path.parent, keeper(path.parent, path.stem)))
        steps = with_paths_changed(steps, lambda file: relative_name(file, path.parent))
        data = {"version": RECIPE_VERSION, "steps": steps, **regions_as_data(self.regions)}
        text = "".join(f"# {part} belongs to one image.\n" for part in image_parts(self.entries))
        text += plain_yaml.dump(data)
        if len(text.encode()) > MAX_BYTES:
            raise ValueError(
                f"the recipe would be larger than {MAX_BYTES >> 20} MB, and could not be opened "
                "again: use ROIs or markers with less detail"
            )
        with atomic(path, overwrite=overwrite) as temporary:
            temporary.write_text(text, encoding="utf-8")

    @property
    def names(self) -> list[str]:
        """What its steps call their results with ``as``."""
        return [entry.name for entry in self.entries if entry.name and entry.is_step]

    def files(self) -> list[Path]:
        """Every file that it was read from, or that it reads."""
        own = [self._path] if self._path else []
        return own + [path for entry in self.entries for path in entry.declaration.files()]

    def __call__(
        self, image: ImageLike, *, rgb: bool | None = None, result: str | None = None
    ) -> ImageLike:
        """The last step's result, or the one named `result`, of the same kind as `image`.

        Only the steps that lead to it are computed. Measurements are left to `measure`.
        """
        self.check_source((source := as_image(image, rgb)).path)
        return same_kind(self.run(source, [result]).result(result), image)

    def measure(self, image: Any, *, rgb: bool | None = None) -> list[dict[str, Cell]]:
        """The rows of the measuring steps, each of which sees the steps before it."""
        self.check_source((source := as_image(image, rgb)).path)
        table = measurements(self, source)
        return [dict(zip(table.columns, row, strict=True)) for row in table.rows]

    def check_source(self, path: Path | None) -> None:
        """Internal. Warn of each part that is known to have been made for another file."""
        if path is not None and self._made_on not in (None, path.name):
            for part in image_parts(self.entries):
                warn(f"{part} was made for {self._made_on}, and is used for {path.name}")

    def run(
        self,
        image: Image,
        wanted: Iterable[str | None] = (),
        *,
        measuring: bool = False,
        also_read: Iterable[int] = (),
    ) -> Chain:
        """Internal. The lazy results for `image`; one that is read twice is stored on first use.

        The caller will read the results that are `wanted` (None is the last), what each
        measurement is given if it is `measuring`, and what the entries at `also_read` are given.
        """
        readers = Readers.of(self.entries, wanted, measuring=measuring, also_read=also_read)
        return Chain(image, self.entries, readers=readers)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Recipe) and self.entries == other.entries

    def __repr__(self) -> str:
        names = [entry.declaration.name for entry in self.entries if entry.enabled]
        return f"<Recipe: {', '.join(names) or 'no steps'}>"


def as_one_table(tables: Measured) -> Table:
    """Of several tables, a first column says which measurement each row is from."""
    named = [(f"{each.name} (step {number})", table) for number, each, table in tables]
    return named[0][1] if len(named) == 1 else stacked("measurement", named)


def measurements(recipe: Recipe, image: Image) -> Table:
    """One table of all measuring steps."""
    return as_one_table(measured(recipe.run(image, measuring=True)))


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


def _recorded_in(path: Path) -> tuple[Any, str | None]:
    """The steps, measurements and ROIs that were saved with an image, and the file they ran on."""
    saved = record = read(path).provenance
    # An image that was only saved again has the recipe one record down.
    while record and _has_no_steps(record.get("recipe")):
        record = record["earlier"] if isinstance(record.get("earlier"), dict) else None
    notes = saved and saved.get("document")
    if not (record or isinstance(notes, dict)):
        raise ValueError(f"{path.name} is an image that records no recipe")
    recipe: Any = record.get("recipe") if record else {"version": RECIPE_VERSION, "steps": []}
    source = (record or saved or {}).get("source")
    if not (saved and isinstance(notes, dict) and isinstance(notes.get("measurements"), list)):
        return recipe, source
    # The two parts may have been written by different releases.
    files = Files(path.absolute().parent)
    steps = [*entries_from(recipe, files), *saved_measurements(saved, files)]
    rois = {key: notes[key] for key in ("rois", "use_rois") if key in notes}
    return {"version": RECIPE_VERSION, "steps": steps, **rois}, source


def saved_measurements(record: Mapping[str, Any], files: Files) -> Entries:
    """The measurements in the record of an image that was saved from the window."""
    version = min(record.get("version", RECIPE_VERSION), RECIPE_VERSION)
    steps = record["document"]["measurements"]
    return unordered_entries({"version": version, "steps": steps}, files)


def _has_no_steps(recipe: Any) -> bool:
    return isinstance(recipe, dict) and recipe.get("steps") == []
