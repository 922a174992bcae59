"""Whether figures are of a section or of a volume, and the words that tables have for each.

Tables are made and read in the words of a section, and users see those that fit.
"""

from __future__ import annotations

import re
from dataclasses import replace

from napari_microprep.engine.table import Table

SECTION, VOLUME = "2-D section", "3-D volume"
MEASURED_ON = "measured on"

_IN_A_VOLUME = {
    "boundary length": "boundary surface",
    "length unit": "surface unit",
    "area": "volume",
    "Area": "Volume",
    "pixels": "voxels",
    "Pixels": "Voxels",
    "µm²": "µm³",
}
_IN_A_SECTION = {word: usual for usual, word in _IN_A_VOLUME.items()}


def worded(text: str, is_volume: bool) -> str:
    """`text`, which speaks of a section, in the words that fit."""
    return _replaced(text, _IN_A_VOLUME) if is_volume else text


def in_section_words(table: Table) -> Table:
    """`table` under the headings that it would have for a section."""
    if not is_of_volume(table):
        return table
    return replace(table, columns=tuple(_replaced(name, _IN_A_SECTION) for name in table.columns))


def is_of_volume(table: Table) -> bool:
    """Whether the rows of `table` are of volumes."""
    if MEASURED_ON not in table.columns or not table.rows:
        return False
    return table.rows[0][table.columns.index(MEASURED_ON)] == VOLUME


def _replaced(text: str, words: dict[str, str]) -> str:
    return re.sub(rf"\b({'|'.join(words)})(?!\w)", lambda match: words[match[1]], text)
