"""The layout of a recipe as plain data, and errors that say where it is broken."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from napari_microprep.engine.provenance import RECIPE_VERSION
from napari_microprep.engine.roi import Roi
from napari_microprep.engine.steps.declaration import ParameterError, did_you_mean
from napari_microprep.engine.steps.parameters import Files
from napari_microprep.workflow.catalogue import find_declaration
from napari_microprep.workflow.history import Entries, Entry
from napari_microprep.workflow.plain_yaml import Place
from napari_microprep.workflow.regions import Regions

MAX_STEPS = 100
VERSION_WITH_ROIS = 2
"""The newest. A recipe that lists no ROIs beside its steps is still written as version 1."""
_KEYS = ("version", "steps", "rois", "use_rois")
_EXAMPLE = "- delineate: {threshold: 40}"


class RecipeError(ValueError):
    """Something is wrong at `place` in a recipe's data."""

    def __init__(self, message: str, *place: str | int) -> None:
        super().__init__(message)
        self.place: Place = place


def entries_from(data: Any, files: Files) -> Entries:
    """The checked steps of a whole recipe."""
    if not isinstance(data, Mapping):
        raise RecipeError(f"a recipe starts with 'version: {RECIPE_VERSION}' and 'steps:'")
    version = data.get("version")
    if isinstance(version, int | float) and version > VERSION_WITH_ROIS:
        raise RecipeError(
            f"this is a recipe of version {version}, and this napari-microprep reads up to "
            f"version {VERSION_WITH_ROIS}: update napari-microprep",
            "version",
        )
    for key in data:
        if key not in _KEYS:
            raise RecipeError(f"unknown key {key!r}; {did_you_mean(key, _KEYS)}", key)
    if str(version).removesuffix(".0") not in map(str, (RECIPE_VERSION, VERSION_WITH_ROIS)):
        found = "there is no version" if version is None else f"there is no version {version!r:.40}"
        raise RecipeError(f"{found}: start with 'version: {RECIPE_VERSION}'", "version")
    steps = data.get("steps")
    if not isinstance(steps, list | tuple):
        raise RecipeError(f"'steps:' must be followed by a list, such as '{_EXAMPLE}'", "steps")
    if len(steps) > MAX_STEPS:
        raise RecipeError(f"{len(steps)} steps, and the limit is {MAX_STEPS}", "steps")
    return tuple(_entry(step, index, files) for index, step in enumerate(steps))


def _entry(step: Any, index: int, files: Files) -> Entry:
    def refuse(message: str, *place: str) -> RecipeError:
        return RecipeError(f"step {index + 1}: {message}", "steps", index, *place)

    if isinstance(step, Entry):
        return step
    step = {step: None} if isinstance(step, str) else step
    if not isinstance(step, Mapping) or len(step) != 1:
        raise refuse(f"give one name with its parameters indented under it, or as '{_EXAMPLE}'")
    ((name, values),) = step.items()
    try:
        declared = find_declaration(str(name).replace("-", "_"))
    except ValueError as error:
        raise refuse(str(error)) from None
    if not isinstance(values, Mapping | None):
        raise refuse(f"the parameters of {name} need their names, as in '{_EXAMPLE}'", name)
    values = dict(values or {})
    enabled = values.pop("enabled", True)
    if not isinstance(enabled, bool):
        raise refuse("enabled must be true or false", name, "enabled")
    try:
        return Entry(declared.from_data(values, files), enabled)
    except ParameterError as error:
        raise refuse(str(error), name, error.parameter or "") from None
    except OSError as error:
        raise refuse(str(error), name) from None


def steps_as_data(entries: Iterable[Entry], files: Files | None = None) -> list[dict[str, Any]]:
    """The list under ``steps``. Files are named by their absolute paths."""
    steps = []
    for entry in entries:
        values = entry.declaration.to_data(files)
        steps.append(
            {entry.declaration.name: values | ({} if entry.enabled else {"enabled": False})}
        )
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
            rois.append(Roi.parse(roi))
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
