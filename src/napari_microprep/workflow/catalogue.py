"""Every declared step and measurement: ours, those of other packages, and those of a script.

A recipe gives only a name, so opening one imports nothing but what is installed as a plugin.
"""

from __future__ import annotations

import importlib
import inspect
from collections.abc import Iterator
from functools import cache
from itertools import chain
from pathlib import Path

from napari_microprep.engine.steps.declaration import Declaration, did_you_mean
from napari_microprep.engine.steps.packages import entry_points, is_ours, package_of
from napari_microprep.engine.steps.step import Measurement, Step

_MODULES = "filters/**/[!_]*.py", "measure/**/[!_]*.py", "mosaic/align.py"


def catalogue() -> dict[str, type[Declaration]]:
    """All that can be used, by name: ours in alphabetical order, and then the others."""
    return {**our_declarations(), **other_declarations()}


@cache
def our_declarations() -> dict[str, type[Declaration]]:
    """Those that come with napari-microprep."""
    return dict(sorted({kind.name: kind for kind in _ours()}.items()))


def other_declarations() -> dict[str, type[Declaration]]:
    """Those of other packages and of scripts, but for any whose name stands twice."""
    claims = sorted(_claims().items())
    return {name: kinds[0] for name, kinds in claims if not _clash(name, kinds)}


def problems() -> list[str]:
    """Why the steps of some packages are not offered."""
    clashes = (_clash(name, kinds) for name, kinds in _claims().items())
    return [*_load_packages().values(), *filter(None, clashes)]


def look_up(name: str) -> type[Declaration] | None:
    """The declaration called `name`. It imports no more modules than it takes to find it."""
    return our_declaration(name) or other_declarations().get(name)


@cache
def our_declaration(name: str) -> type[Declaration] | None:
    """As `look_up`, among ours alone."""
    likely_first = chain(_ours(f'= "{name}"'), _ours())
    return next((kind for kind in likely_first if kind.name == name), None)


def find_declaration(name: str, package: str | None = None) -> type[Declaration]:
    """As `look_up`, but a ValueError says why there is none. A recipe names the `package`."""
    found = look_up(name)
    if found is not None and package in (None, package_of(found)):
        return found
    failures = _load_packages()
    if package in failures:
        raise ValueError(f"the step {name!r} cannot be used: {failures[package]}")
    if clash := _clash(name, _claims().get(name, [])):
        raise ValueError(clash)
    if package is None:
        hints = [did_you_mean(name, catalogue()), *failures.values()]
        raise ValueError(f"unknown step {name!r}; {'; '.join(hints)}")
    if package in dict(entry_points()):
        raise ValueError(f"the installed version of {package} has no step {name!r}")
    raise ValueError(f"the step {name!r} needs the package {package}, which is not installed")


def _ours(text: str = "") -> Iterator[type[Declaration]]:
    """Those of the modules that hold `text`. Reading a module is far quicker than importing it."""
    root = Path(__file__).parents[1]
    for path in (path for pattern in _MODULES for path in sorted(root.glob(pattern))):
        if text in path.read_text(encoding="utf-8"):
            parts = path.relative_to(root.parent).with_suffix("").parts
            module = importlib.import_module(".".join(parts))
            for word, kind in inspect.getmembers(module, inspect.isclass):
                if issubclass(kind, Step | Measurement) and "name" in vars(kind) and word[0] != "_":
                    yield kind


@cache
def _load_packages() -> dict[str, str]:
    """Import each plugin, which defines its steps. Returns what went wrong, by package."""
    failures = {}
    for package, point in entry_points():
        try:
            point.load()
        except (Exception, SystemExit) as error:
            cause = f"{type(error).__name__}: {error}".partition("\n")[0]
            failures[package] = f"the package {package} failed to load ({cause})"
    return failures


def _claims() -> dict[str, list[type[Declaration]]]:
    """The declarations that are not ours, by name. One that its module defines again is gone."""
    failures = _load_packages()
    claims: dict[str, dict[str, type[Declaration]]] = {}
    for kind in (*_descendants(Step), *_descendants(Measurement)):
        if "name" in vars(kind) and not is_ours(kind) and package_of(kind) not in failures:
            claims.setdefault(kind.name, {})[kind.__module__] = kind
    return {name: list(kinds.values()) for name, kinds in claims.items()}


def _descendants(base: type[Declaration]) -> Iterator[type[Declaration]]:
    for kind in base.__subclasses__():  # in the order of their definition
        yield kind
        yield from _descendants(kind)


def _clash(name: str, kinds: list[type[Declaration]]) -> str | None:
    homes = [package_of(kind) or kind.__module__ for kind in kinds]
    homes += ["napari-microprep"] * (name in our_declarations())
    if len(homes) < 2:
        return None
    return f"{' and '.join(homes)} each have a step called {name!r}: one must be renamed or removed"
