"""What a recipe of version 1 or 2 meant, in the words of version 3."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from napari_microprep.engine.steps.declaration import Declaration

_EVERY_STEP = {"volume": False}
"""For each step that has the parameter. Stacks were worked on slice by slice."""
_EARLIER_DEFAULTS: dict[str, dict[str, Any]] = {
    "correct_illumination": {"method": "divide"},
    "find_blobs": {"radius": 10.0, "polarity": "bright"},
    "segment": {"polarity": "bright"},
}


def migrated(declared: type[Declaration], values: Mapping[str, Any]) -> dict[str, Any]:
    """The parameters of one step, with each default spelt out that has changed since."""
    defaults = _EVERY_STEP | _EARLIER_DEFAULTS.get(declared.name, {})
    return {**{k: v for k, v in defaults.items() if k in declared.model_fields}, **values}
