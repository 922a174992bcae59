"""The JSON file of a list of phases. Version 2 added "level", for automatic thresholds."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from napari_microprep.engine.metadata import LabelClass
from napari_microprep.engine.steps.declaration import did_you_mean

VERSION = 2

_MARK = "microprep_phase_list"
_KEYS = ("name", "from", "level", "colour", "density", "medium")
_LARGEST_FILE = 1 << 20


def save_phases(
    path: Path,
    ranges: Sequence[LabelClass],
    thresholds: Sequence[float],
    levels: Sequence[float],
    *,
    overwrite: bool,
) -> None:
    """Each of `ranges` has one of `levels` or, but for the first, one of `thresholds`."""
    from napari_microprep.io.storage.atomic import atomic

    key, greys = ("level", levels) if levels else ("from", (None, *thresholds))
    phases = [
        {"name": c.name, key: grey, "colour": c.colour, "density": c.density, "medium": c.medium}
        for c, grey in zip(ranges, greys, strict=True)
    ]
    text = json.dumps({_MARK: VERSION, "phases": phases}, indent=2, ensure_ascii=False)
    with atomic(path, overwrite=overwrite) as temporary:
        temporary.write_text(text + "\n", encoding="utf-8")


def load_phases(path: Path) -> tuple[list[LabelClass], dict[str, list[float]]]:
    """The phases, and either their "thresholds" or their "levels"."""
    entries = _entries(_parsed(path))
    key = "level" if any("level" in entry for entry in entries) else "from"
    for number, entry in enumerate(entries, start=1):
        if unknown := sorted(entry.keys() - set(_KEYS)):
            hint = did_you_mean(unknown[0], _KEYS)
            raise ValueError(f"phase {number} has the unknown key {unknown[0]!r}; {hint}")
        has_grey = type(entry.get(key)) in (int, float)
        if key == "level" and (not has_grey or entry.get("from") is not None):
            raise ValueError("either each phase has a 'level', or they have a 'from'")
        if key == "from" and has_grey != (number > 1):
            raise ValueError("each phase but the first needs its lowest grey level under 'from'")
        if not isinstance(entry.get("medium", False), bool):
            raise ValueError(f"'medium' of phase {number} must be true or false")
    phases = [
        LabelClass(n, e.get("name"), e.get("colour"), e.get("density"), e.get("medium", False))
        for n, e in enumerate(entries, start=1)
    ]
    if len({str(phase.name or phase.id) for phase in phases if phase.medium}) > 1:
        raise ValueError("only one phase can be the mounting medium")
    greys = [entry.get(key) for entry in entries]
    return phases, {"levels": greys} if key == "level" else {"thresholds": greys[1:]}


def _parsed(path: Path) -> Any:
    if path.stat().st_size > _LARGEST_FILE:
        raise ValueError("it is far too large to be one")
    try:
        return json.loads(path.read_bytes(), object_pairs_hook=_once)
    except UnicodeDecodeError:
        raise ValueError("it is not in UTF-8: save it again with that encoding") from None
    except json.JSONDecodeError as error:
        raise ValueError(f"line {error.lineno} is not valid JSON ({error.msg})") from None
    except RecursionError:
        raise ValueError("it is nested too deeply") from None


def _once(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(found := dict(pairs)) < len(pairs):
        raise ValueError("a key is given twice")
    return found


def _entries(data: Any) -> list[Any]:
    if not isinstance(data, Mapping) or type(data.get(_MARK)) is not int:
        raise ValueError(f"it does not give its version under {_MARK!r}")
    if data[_MARK] > VERSION:
        raise ValueError("it was saved by a newer release: update napari-microprep")
    phases = data.get("phases")
    if not (isinstance(phases, list) and all(isinstance(each, Mapping) for each in phases)):
        raise ValueError("it holds no list under 'phases'")
    if len(phases) < 2:
        raise ValueError("it must hold at least two phases")
    return phases
