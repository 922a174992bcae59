"""Turn files, folders and patterns into lists of inputs."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Hashable, Iterable, Sequence
from pathlib import Path

from napari_microprep.engine.execution.job import inform
from napari_microprep.engine.paths import is_address, user_path
from napari_microprep.io.one_file import PathLike, absolute, identity_of, is_image_path, members_of
from napari_microprep.io.sets.naming import natural_order, some_of
from napari_microprep.io.sets.parts import roles_in
from napari_microprep.io.suffixes import MOSAIC_SUFFIX, SUFFIXES

_MOST_DEPTH = 4
"""Of the folders in a set: an ImageXpress plate has a date, a run, times and slices."""
_FEW = 256
"""Up to this many OME-TIFFs are each asked whether they belong to a set; of more, the first."""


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
    return distinct_images(images)


def distinct_images(paths: Sequence[Path]) -> list[Path]:
    """Of the files of an OME-TIFF set, which are one image, only the first."""
    described = [path for path in paths if ".ome" in path.name.lower()]
    if not described or (len(described) > _FEW and len(members_of(described[0])) == 1):
        return list(paths)
    distinct: dict[Hashable, Path] = {}
    for path in paths:
        distinct.setdefault(identity_of(path) if ".ome" in path.name.lower() else path, path)
    return list(distinct.values())


def is_set(source: PathLike) -> bool:
    """Whether `source` is a pattern, or a folder that is not one image."""
    if is_address(source):
        return False
    path = user_path(source)
    if path.is_dir():
        return not (is_image_path(path) or path.suffix.lower() == ".zarr")
    return _is_pattern(path)


def files_in_set(source: PathLike | Sequence[PathLike], names: str | None = None) -> list[Path]:
    """The images of a folder, a pattern or a list, in natural order. Other files are noted.

    Subfolders count if they are named like ``ZStep_1`` or ``Pos0``, if `names` has folders, or if
    there is no image beside them.
    """
    if not isinstance(source, str | os.PathLike | Sequence):
        raise ValueError(f"expected a path or a list of paths, not {type(source).__name__}")
    images: dict[Path, None] = {}
    others: list[str] = []
    for path in map(absolute, [source] if isinstance(source, str | os.PathLike) else source):
        if not is_set(path):
            if not path.exists():
                raise FileNotFoundError(f"{path} does not exist")
            images[path] = None
        elif path.is_dir():
            found = _walk(path, others, depth=0, wanted=str(names).count("/"), may_search=True)
            images |= dict.fromkeys(found)
        else:
            images |= dict.fromkeys(filter(is_image_path, _expand(path)))
    if not images:
        raise ValueError(f"there are no images in {source}")
    if others:
        inform(f"Left out, because they are no images: {some_of(sorted(others))}")
    return sorted(images, key=_natural_order)


def _walk(
    folder: Path, others: list[str], *, depth: int, wanted: int, may_search: bool
) -> list[Path]:
    images, folders = list[Path](), list[Path]()
    with os.scandir(folder) as entries:
        for entry in (entry for entry in entries if not entry.name.startswith(".")):
            path = folder / entry.name
            if entry.is_dir():
                (images if is_image_path(path) else folders).append(path)
            elif (suffix := path.suffix.lower()) in SUFFIXES and suffix != MOSAIC_SUFFIX:
                images.append(path)
            else:
                others.append(entry.name)
    is_empty = not images
    for path in folders if depth < max(_MOST_DEPTH, wanted) else ():
        is_named = depth < wanted or bool(roles_in(path.name))
        if is_named or (is_empty and may_search):
            further = is_named or len(folders) == 1
            images += _walk(path, others, depth=depth + 1, wanted=wanted, may_search=further)
    return images


def relative_name(path: Path, folder: Path) -> str:
    """How a file in `folder` names `path`, so that the two can move together."""
    try:
        return Path(os.path.relpath(path.resolve(), folder.resolve())).as_posix()
    except ValueError:  # another drive
        return str(path)


def _expand(path: Path) -> list[Path]:
    if path.is_dir() and not is_image_path(path):
        paths = [child for child in path.iterdir() if not child.name.startswith(".")]
    elif _is_pattern(path):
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


def _is_pattern(path: Path) -> bool:
    return bool(re.search(r"[*?[]", str(path))) and not path.exists()


def _matches(pattern: Path) -> list[Path]:
    """Brackets are part of a name where such a name exists, and else a choice of characters."""
    folder = next((parent for parent in pattern.parents if parent.is_dir()), Path())
    rest = str(pattern.relative_to(folder)) if pattern.is_relative_to(folder) else str(pattern)
    for tail in (rest.replace("[", "[[]"), rest):
        if names := glob.glob(tail, root_dir=folder, recursive=True):  # noqa: PTH207
            return [folder / name for name in names]
    return []


def _natural_order(path: Path) -> tuple[str, Path]:
    return natural_order(str(path)), path
