"""The record that a saved image keeps of how it was made."""

from __future__ import annotations

from typing import Any

from napari_microprep._version import __version__
from napari_microprep.engine.image import Image

RECORD_VERSION = 2
"""2 added no data. A record without any stays 1, which every release reads rightly."""
RECIPE_VERSION = 1


def record_of(image: Image) -> dict[str, Any]:
    """JSON-ready: the package version, the recipe, and the record of the file it started from."""
    steps = [{step.name: step.to_data()} for step in image.steps]
    record: dict[str, Any] = {
        "version": RECORD_VERSION if image.coverage else 1,
        "package_version": __version__,
        "recipe": {"version": RECIPE_VERSION, "steps": steps},
        "data_bar": image.data_bar,
    }
    chosen = {str(index + 1): dict(values) for index, values in image.choices.items() if values}
    if chosen:  # by the number of the step
        record["chosen"] = chosen
    if image.path is not None:
        record["source"] = image.path.name
    if image.document:
        record["document"] = dict(image.document)
    if image.series is not None:
        record["series"] = image.series
    if image.provenance is not None:
        record["earlier"] = dict(image.provenance)
    return record
