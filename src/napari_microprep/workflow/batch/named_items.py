"""What the names of a batch's files say: which make one image, and of which well or field."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path

from napari_microprep.engine.execution.job import Job, inform
from napari_microprep.io.sets.file_set import file_sets
from napari_microprep.io.sets.naming import Named, understand
from napari_microprep.workflow.batch.journal import files_in, signature
from napari_microprep.workflow.batch.plan import OWN_SERIES, Item, list_items

CHANNEL = "channel"
_FIELD_OF_A_PLATE = re.compile(r"([A-Z]{1,2})/(\d+)/(\d+)")
"""As OME-Zarr calls its images: row, column and field."""


def items_of_sets(
    files: Sequence[Path],
    names: str | None,
    series: int | str | None,
    is_result: Callable[[Path], bool],
) -> list[Item]:
    """An item for each set of files that is one image, by the pattern `names` if there is one."""
    inputs = [file for file in files if not is_result(file)]
    if not inputs:
        return []
    sets, naming = file_sets(inputs, names)
    has_planes = any(each.planes for each in sets)
    if naming.unclear and (not has_planes or "name" in naming.unclear):
        raise naming.question()
    if has_planes and series not in (None, OWN_SERIES):
        raise ValueError("a series cannot be chosen where several files make one image")
    items = []
    for each in sets:
        if each.planes:
            size = signature(file for member in each.files for file in files_in(member))
            own = [Item(each.files[0], signature=size, files=each.files, file_set=each)]
        else:
            own = list_items(each.files, series, is_result)
        for item in own:
            item.labels = {**each.labels, **_of_series(item)}
        items += own
    for path in naming.strays:
        items.append(stray := Item(path, files=(path,)))
        stray.skip("not named as the other files are")
    return items


def label_single_files(items: Sequence[Item], *, by_channel: bool) -> None:
    """Label the files of a plate. With `by_channel`, each channel in the names becomes a group.

    Nobody asked for the names to be read, so a part counts only if several files share its value:
    ``sample_B2`` is not yet a well.
    """
    for item in items:
        item.labels = _of_series(item)
    paths = list(dict.fromkeys(item.source for item in items if item.held is None))
    if len(paths) < 2:
        return
    with Job().active():
        naming = understand(paths)
    if naming.strays:
        return
    parts = {file.path: _parts(file, naming.is_numbered) for file in naming.files}
    wells, channels = (Counter(each.get(n) for each in parts.values()) for n in ("well", CHANNEL))
    has_wells = None not in wells and len(wells) < len(parts)
    has_channels = by_channel and len(channels) > 1 and min(channels.values()) > 1
    for item in items if has_wells or has_channels else ():
        item.labels = {**parts.get(item.source, {}), **item.labels}
        item.group = item.labels.get(CHANNEL, "") if has_channels else item.group
    if has_channels:
        inform(
            f"The names tell the channels {', '.join(naming.channels)} apart, so each is a group "
            "of its own, as with --group. To measure them together, join the files (--sets)"
        )


def _parts(file: Named, is_numbered: bool) -> dict[str, str]:
    words = {"C": CHANNEL, "Z": "number" if is_numbered else "Z"}
    return {**file.labels, **{words.get(axis, axis): at for axis, at in file.planes.items()}}


def _of_series(item: Item) -> dict[str, str]:
    if (found := _FIELD_OF_A_PLATE.fullmatch(item.series_name)) is None:
        return {}
    return {"well": found[1] + found[2].zfill(2), "field": found[3]}
