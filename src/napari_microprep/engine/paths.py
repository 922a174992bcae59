"""Paths as users give them."""

from __future__ import annotations

import os
import re
from pathlib import Path


def user_path(path: str | os.PathLike[str]) -> Path:
    """`path` with ``~`` for the home folder. A name such as ``~copy.tif`` stays as it is."""
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"expected a path, not {type(path).__name__}")
    path = Path(path)
    return path.expanduser() if path.parts[:1] == ("~",) else path


def is_address(source: object) -> bool:
    """Whether `source` is a text such as ``https://…``. A `Path` never is.

    What a recipe or an image names becomes a `Path`, so only the user can have anything fetched.
    """
    return isinstance(source, str) and re.match(r"[A-Za-z][A-Za-z0-9+]+://", source) is not None
