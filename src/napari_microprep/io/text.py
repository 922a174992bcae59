"""Text files, in whichever encoding an editor or an instrument saved them."""

from __future__ import annotations

import os
from pathlib import Path

_ENCODINGS = ["ascii", "utf_8", "utf_16", "utf_32", "cp1252"]
"""Left to choose among all, the library takes "µm" for Chinese."""
_UNMARKED = ["utf_16_le", "utf_16_be"]
"""These fit almost any bytes, so they are offered only for a text with zeros in it."""
_DOS_END_OF_FILE = "\x1a"


def read_text(path: str | os.PathLike[str], *, limit: int = 1 << 20) -> str:
    """The text of a file of at most `limit` bytes, with every line ending as a line feed."""
    from charset_normalizer import from_bytes

    path = Path(path)
    with path.open("rb") as file:
        data = file.read(limit + 1)
    if len(data) > limit:
        raise ValueError(f"{path.name} is too large: the limit is {limit:,} bytes")
    encodings = _ENCODINGS + _UNMARKED * (b"\0" in data)
    matches = from_bytes(data, cp_isolation=encodings, threshold=2)
    # Any bytes are cp1252, so among numbers it would win over a true UTF-8 minus sign.
    found = min(matches, key=lambda match: match.encoding != "utf_8", default=None)
    text = str(found).replace("\ufeff", "").rstrip("\0" + _DOS_END_OF_FILE)
    if found is None or "\0" in text:
        raise ValueError(f"{path.name} is cut off, or is not a text file")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
