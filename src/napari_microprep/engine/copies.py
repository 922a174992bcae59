"""Shallow copies, for the few records that every call and every tile makes."""

from __future__ import annotations

from typing import Any, TypeVar

Record = TypeVar("Record")


def copy_with(record: Record, /, **changes: Any) -> Record:
    """As ``dataclasses.replace``, but quick: no constructor runs, and nothing is checked."""
    twin = object.__new__(type(record))
    vars(twin).update(vars(record), **changes)
    return twin
