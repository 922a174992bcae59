"""The layout of a recipe as plain data, and errors that say where it is broken."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from napari_microprep.engine.provenance import RECIPE_VERSION
from napari_microprep.engine.reference import SOURCE
from napari_microprep.engine.steps.declaration import ParameterError, did_you_mean
from napari_microprep.engine.steps.parameters import Files, as_roi
from napari_microprep.workflow.catalogue import find_declaration
from napari_microprep.workflow.history import Entries, Entry
from napari_microprep.workflow.migration import migrated
from napari_microprep.workflow.plain_yaml import Place
from napari_microprep.workflow.regions import Regions
from napari_microprep.workflow.wiring import WiringError, check_order

MAX_STEPS = 100
_KEYS = ("version", "steps", "rois", "use_rois")
_EXAMPLE = "- delineate: {threshold: 40}"


class RecipeError(ValueError):
    """Something is wrong at `place` in a recipe's data."""

    def __init__(self, message: str, *place: str | int) -> None:
        super().__init__(message)
        self.place: Place = place


def entries_from(data: Any, files: Files) -> Entries:
    """The checked steps of a whole recipe."""
    entries = unordered_entries(data, files)
    try:
        check_order(entries)
    except WiringError as error:
        step = data["steps"][error.index]
        written = [*step, error.key] if isinstance(step, Mapping) else []
        raise RecipeError(str(error), "steps", error.index, *written) from None
    return entries


def unordered_entries(data: Any, files: Files) -> Entries:
    """As `entries_from`, without asking whether the results that they name exist."""
    if not isinstance(data, Mapping):
        raise RecipeError(f"a recipe starts with 'version: {RECIPE_VERSION}' and 'steps:'")
    version = data.get("version")
    if isinstance(version, int | float) and version > RECIPE_VERSION:
        raise RecipeError(
            f"this is a recipe of version {version}, and this napari-microprep reads up to "
            f"version {RECIPE_VERSION}: update napari-microprep",
            "version",
        )
    for key in data:
        if key not in _KEYS:
            raise RecipeError(f"unknown key {key!r}; {did_you_mean(key, _KEYS)}", key)
    number = str(version).removesuffix(".0")
    if number not in map(str, range(1, RECIPE_VERSION + 1)):
        found = "there is no version" if version is None else f"there is no version {version!r:.40}"
        raise RecipeError(f"{found}: start with 'version: {RECIPE_VERSION}'", "version")
    steps = data.get("steps")
    if not isinstance(steps, list | tuple):
        raise RecipeError(f"'steps:' must be followed by a list, such as '{_EXAMPLE}'", "steps")
    if len(steps) > MAX_STEPS:
        raise RecipeError(f"{len(steps)} steps, and the limit is {MAX_STEPS}", "steps")
    is_old = int(number) < RECIPE_VERSION
    files = files if is_old else replace(files, results=[SOURCE, *map(_name_given, steps)])
    return tuple(_entry(step, index, files, is_old) for index, step in enumerate(steps))


def _name_given(step: Any) -> Any:
    """What stands after ``as`` in a step that has not been checked yet."""
    if isinstance(step, Entry):
        return step.name
    values = next(iter(step.values()), None) if isinstance(step, Mapping) else None
    return values.get("as") if isinstance(values, Mapping) else None


def _entry(step: Any, index: int, files: Files, is_old: bool) -> Entry:
    def refuse(message: str, *place: str) -> RecipeError:
        return RecipeError(f"step {index + 1}: {message}", "steps", index, *place)

    if isinstance(step, Entry):
        return step
    step = {step: None} if isinstance(step, str) else step
    if not isinstance(step, Mapping) or len(step) != 1:
        raise refuse(f"give one name with its parameters indented under it, or as '{_EXAMPLE}'")
    ((name, values),) = step.items()
    package = values.get("package") if isinstance(values, Mapping) else None
    try:
        declared = find_declaration(str(name).replace("-", "_"), package and str(package))
    except ValueError as error:
        raise refuse(str(error)) from None
    if not isinstance(values, Mapping | None):
        raise refuse(f"the parameters of {name} need their names, as in '{_EXAMPLE}'", name)
    values = {key: value for key, value in (values or {}).items() if key != "package"}
    enabled = values.pop("enabled", True)
    if not isinstance(enabled, bool):
        raise refuse("enabled must be true or false", name, "enabled")
    if is_old and (key := next((key for key in ("from", "as") if key in values), None)):
        raise refuse(f"'{key}' needs 'version: {RECIPE_VERSION}' at the top", name, key)
    result, source = values.pop("as", None), values.pop("from", None)
    try:
        values = migrated(declared, values) if is_old else values
        return Entry(declared.from_data(values, files), enabled, result, source)
    except ParameterError as error:
        raise refuse(str(error), name, error.parameter or "") from None
    except OSError as error:
        raise refuse(str(error), name) from None


def steps_as_data(entries: Iterable[Entry], files: Files | None = None) -> list[dict[str, Any]]:
    """The list under ``steps``. Files are named by their absolute paths."""
    steps = []
    for entry in entries:
        values = {"from": entry.source} if entry.source else {}
        values |= entry.declaration.to_entry(files)
        more: dict[str, Any] = {"as": entry.name} if entry.name else {}
        more |= {} if entry.enabled else {"enabled": False}
        steps.append({entry.declaration.name: values | more})
    return steps


def regions_from(data: Mapping[str, Any]) -> Regions:
    """The ROIs that were drawn on the image. They are for the viewer: each step has its own."""
    listed, chosen = data.get("rois") or [], data.get("use_rois", True)
    if not isinstance(listed, list | tuple):
        raise RecipeError("'rois:' must be followed by a list of ROIs", "rois")
    if not isinstance(chosen, bool):
        raise RecipeError("use_rois must be true or false", "use_rois")
    rois = []
    for index, roi in enumerate(listed):
        try:
            rois.append(as_roi(roi, Files(results=())))
        except ValueError as error:
            raise RecipeError(f"ROI {index + 1}: {error}", "rois", index) from None
    return Regions(tuple(rois), chosen)


def regions_as_data(regions: Regions) -> dict[str, Any]:
    """The keys that `regions_from` reads; none if there is no ROI."""
    if not regions.rois:
        return {}
    unused = {} if regions.chosen else {"use_rois": False}
    return {"rois": [roi.describe() for roi in regions.rois], **unused}


def with_paths_changed(data: Any, change: Callable[[Path], Any]) -> Any:
    """`data` with `change` applied to each absolute path of an existing file in it."""
    if isinstance(data, dict):
        return {key: with_paths_changed(value, change) for key, value in data.items()}
    if isinstance(data, list):
        return [with_paths_changed(value, change) for value in data]
    if isinstance(data, str) and len(data) < 4096 and Path(data).is_absolute():
        return change(Path(data)) if Path(data).exists() else data
    return data
