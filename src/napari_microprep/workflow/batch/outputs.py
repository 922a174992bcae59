"""Name the results of a batch, and decide which of them must be made."""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from napari_microprep.io.reading import stem_of
from napari_microprep.workflow.batch.journal import Journal, Record, digest, files_in, signature
from napari_microprep.workflow.batch.ownership import has_stamp, is_ours, stamp
from napari_microprep.workflow.batch.plan import Item

ONLY_MEASURED = ".measured"
"""Stands in the journal for the suffix of an image of which nothing is saved."""


def any_of(files: Iterable[Path]) -> Callable[[Path], bool]:
    """A quick test whether a path is one of `files` under any name, or a folder that holds one."""

    def identity(path: Path) -> tuple[int, int] | None:
        status = path.stat() if path.exists() else None
        return status and (status.st_dev, status.st_ino)

    given = set(files)
    homes = {(file.resolve() if file.is_symlink() else file).parent for file in given}
    folders = {folder for home in map(Path.resolve, homes) for folder in (home, *home.parents)}
    known = set(map(identity, given | folders))
    return lambda path: (own := identity(path)) is not None and own in known


def name_outputs(
    items: Sequence[Item],
    journal: Journal,
    suffix: str,
    results: Sequence[str | None],
    is_read: Callable[[Path], bool],
) -> None:
    """An input keeps the name that it was given before, whatever files have come or gone.

    `results` are the names of those to be saved; None is the last. No output gets the name
    of a file that `is_read`.
    """

    def files(stem: str) -> dict[str | None, str]:
        return {name: stem + _ending(name or "") + suffix for name in results}

    def is_free(stem: str, *taken: set[str]) -> bool:
        # Some file systems do not tell upper from lower case.
        names = {name.casefold() for name in (stem + suffix, *files(stem).values())}
        return all(map(names.isdisjoint, taken)) and not replaces_input(stem)

    def replaces_input(stem: str) -> bool:
        return any(is_read(journal.folder / name) for name in files(stem).values())

    if len({name.casefold() for name in files("").values()}) < len(results):
        raise ValueError("the results that are to be saved need names that differ in their letters")
    suffix = suffix if results else ONLY_MEASURED
    earlier = {
        record.source: name.removesuffix(suffix)
        for name, record in journal.records.items()
        if name.removeprefix(stem_of(Path(name.removesuffix(ONLY_MEASURED)))) == suffix
    }
    recorded = {n.casefold() for r in journal.records.values() for n in (r.output, *r.saved)}
    given: set[str] = set()
    for item in items:
        # A set differs from its first file taken alone.
        item.key = journal.key(item.source, "set" if item.file_set else item.series)
        stem = earlier.get(item.key)
        if stem is None or not is_free(stem, given):
            own = item.stem + _ending(item.series_name)
            candidates = _numbered(own + "-processed" * replaces_input(own))
            stem = next(each for each in candidates if is_free(each, given, recorded))
        item.output, item.saved = stem + suffix, files(stem)
        given |= {name.casefold() for name in (item.output, *item.saved.values())}


def _ending(name: str) -> str:
    return re.sub(r"[^\w-]+", "-", f" {name}".rstrip())[:60]


def _numbered(stem: str) -> Iterator[str]:
    yield stem
    yield from (f"{stem}-{number}" for number in itertools.count(2))


def mark_finished(
    items: Sequence[Item], journal: Journal, work: Mapping[str, Any], *, overwrite: bool
) -> None:
    """Mark what is up to date, and fail what would replace a file that is not ours.

    For each group, `work` is plain data that changes whenever an input would give another result.
    """
    folder, digests = journal.folder, {group: digest(data) for group, data in work.items()}
    for item in items:
        item.made_from = digest([digests[item.group], item.signature])
        record = journal.records.get(item.output)
        present = [name for name in item.saved.values() if (folder / name).exists()]
        if record and item.output in present:
            _adopt(record, folder)
        foreign = [name for name in present if not is_ours(folder, name)]
        is_whole = len(present) == len(item.saved) and not foreign
        if record and is_whole and record.made_from == item.made_from and journal.has_rows(record):
            item.status, item.said = "up to date", record.said()
        elif foreign and not overwrite:
            made = has_stamp(folder, foreign[0]) or (record and record.made_from)
            why = "was changed after the batch made it" if made else "already exists"
            item.fail(f"{foreign[0]} {why}; ask to overwrite it, or choose another folder")


def _adopt(record: Record, folder: Path) -> None:
    """Journals without stamps know a result only by its size."""
    path = folder / record.output
    is_unstamped = record.size and not has_stamp(folder, record.output)
    if is_unstamped and record.size == signature(files_in(path))[0]:
        stamp(folder, record.output, path)
