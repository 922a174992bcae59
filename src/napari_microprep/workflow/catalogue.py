"""Every declared step and measurement, found by importing the modules that hold them."""

from __future__ import annotations

import importlib
import inspect
import pkgutil
from collections.abc import Iterator
from functools import cache

from napari_microprep import filters, measure
from napari_microprep.engine.steps.declaration import Declaration, did_you_mean
from napari_microprep.engine.steps.step import Measurement, Step


@cache
def catalogue() -> dict[str, type[Declaration]]:
    """The declarations by name, in alphabetical order."""
    return dict(sorted({kind.name: kind for kind in _declarations()}.items()))


@cache
def look_up(name: str) -> type[Declaration] | None:
    """The declaration called `name`. It imports no more modules than it takes to find it."""
    return next((kind for kind in _declarations() if kind.name == name), None)


def find_declaration(name: str) -> type[Declaration]:
    """As `look_up`; if there is none, a ValueError with the nearest name."""
    if (found := look_up(name)) is None:
        raise ValueError(f"unknown step {name!r}; {did_you_mean(name, catalogue())}")
    return found


def _declarations() -> Iterator[type[Declaration]]:
    for package in (filters, measure):
        for found in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            for _, kind in inspect.getmembers(importlib.import_module(found.name), inspect.isclass):
                if issubclass(kind, Step | Measurement) and "name" in vars(kind):
                    yield kind
