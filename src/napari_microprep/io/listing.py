"""Turn files, folders and patterns into lists of inputs."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Hashable, Iterable
from pathlib import Path

from napari_microprep.engine.paths import user_path
from napari_microprep.io.reading import identity_of, is_image_path


def find_files(sources: Iterable[str | os.PathLike[str]]) -> list[Path]:
    """Each file once, in the order given; a folder's in natural order, without subfolders.

    Files that are not images, and named ones that do not exist, are listed too, to be reported.
    """
    found: dict[str, Path] = {}
    for source in sources:
        for path in _expand(user_path(source)):
            found.setdefault(os.path.realpath(path), Path(os.path.abspath(path)))  # noqa: PTH100
    return list(found.values())


def find_images(source: str | os.PathLike[str]) -> list[Path]:
    """The images in a folder or of a pattern, each once; a named file is taken as it is."""
    path = user_path(source)
    images = [found for found in _expand(path) if found == path or is_image_path(found)]
    if not images:
        raise ValueError(f"there are no images in {path}")
    distinct: dict[Hashable, Path] = {}
    for image in images:  # the files of an OME-TIFF set are one image
        distinct.setdefault(identity_of(image) if ".ome" in image.name.lower() else image, image)
    return list(distinct.values())


def relative_name(path: Path, folder: Path) -> str:
    """How a file in `folder` names `path`, so that the two can move together."""
    try:
        return Path(os.path.relpath(path.resolve(), folder.resolve())).as_posix()
    except ValueError:  # another drive
        return str(path)


def _expand(path: Path) -> list[Path]:
    if path.is_dir() and not is_image_path(path):
        paths = [child for child in path.iterdir() if not child.name.startswith(".")]
    elif not path.exists() and re.search(r"[*?[]", str(path)):
        paths = _matches(path)
        # "**" also reaches into Zarr folders, whose insides are no images of their own.
        folders = {match for match in paths if match.is_dir() and is_image_path(match)}
        paths = [match for match in paths if folders.isdisjoint(match.parents)]
        if not paths:
            raise FileNotFoundError(f"no file matches {path}")
    else:
        return [path]
    # A damaged Zarr folder is known only by its name, and must not go missing unnoticed.
    files = [p for p in paths if not p.is_dir() or is_image_path(p) or p.suffix.lower() == ".zarr"]
    return sorted(files, key=_natural_order)


def _matches(pattern: Path) -> list[Path]:
    """Brackets are part of a name where such a name exists, and else a choice of characters."""
    folder = next((parent for parent in pattern.parents if parent.is_dir()), Path())
    rest = str(pattern.relative_to(folder)) if pattern.is_relative_to(folder) else str(pattern)
    for tail in (rest.replace("[", "[[]"), rest):
        if names := glob.glob(tail, root_dir=folder, recursive=True):  # noqa: PTH207
            return [folder / name for name in names]
    return []


def _natural_order(path: Path) -> tuple[str, Path]:
    """So that field 2 comes before field 10."""
    return re.sub("[0-9]+", lambda number: number[0].zfill(20), str(path).casefold()), path
