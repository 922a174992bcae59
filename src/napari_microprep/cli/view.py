"""``microprep view``: open files in napari."""

from __future__ import annotations

import argparse
import importlib.util
import os
import sys
from collections.abc import Sequence
from pathlib import Path

from napari_microprep.cli.command import Command
from napari_microprep.engine.paths import is_address


def why_no_window() -> str | None:
    """What keeps napari from opening here, if anything."""
    if sys.platform == "linux" and not (os.getenv("DISPLAY") or os.getenv("WAYLAND_DISPLAY")):
        return "there is no display"
    if not any(importlib.util.find_spec(binding) for binding in ("PyQt6", "PySide6", "PyQt5")):
        return "no Qt binding is installed (pip install PyQt6)"
    return None


def open_in_napari(paths: Sequence[Path | str]) -> int:
    """Show `paths` and wait until the window closes. The command itself never loads Qt."""
    import subprocess

    names = [str(path if is_address(path) else Path(path).absolute()) for path in paths]
    closed = subprocess.run([sys.executable, "-m", "napari_microprep.viewer", *names], check=False)
    return 1 if closed.returncode else 0


def _add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("sources", metavar="FILE", nargs="+")


def _run(options: argparse.Namespace) -> int:
    from napari_microprep.io.listing import files_in_set, is_set
    from napari_microprep.io.reading import read

    for path in options.sources:
        (files_in_set if is_set(path) else read)(path)  # one line here, and no empty window
    if reason := why_no_window():
        raise OSError(f"cannot open napari: {reason}")
    return open_in_napari(options.sources)


COMMAND = Command("view", "Open images in napari.", _add_arguments, _run)
