"""The parameter by which a filter without a 3-D footprint is told to work in the volume."""

from __future__ import annotations

from typing import Any

from napari_microprep.engine.steps.parameters import parameter


def volume_parameter(detail: str) -> Any:
    """The field "volume". `detail` says what it means for this filter."""
    return parameter(
        False, label="Work in", help=f"Work in the volume, not in each slice by itself. {detail}"
    )
