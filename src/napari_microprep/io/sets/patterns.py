"""Names that follow a pattern: the user's, such as ``{well}_s{field}_w{C}.tif``, or a maker's."""

from __future__ import annotations

import re
from collections.abc import Sequence
from string import ascii_uppercase

from napari_microprep.io.sets.parts import NamePart

_FIELD = re.compile(r"\{([^{}:]*)(?::[^{}]*)?\}")
_AXES = {"t": "T", "time": "T", "c": "C", "channel": "C", "z": "Z", "slice": "Z"}
_NUMBER = r"-?[0-9]+(?:\.[0-9]+)?"
_MOST_GAPS = 12
"""Fields and stars. Each more multiplies the ways in which a name may be tried."""


class Pattern:
    """A name with ``{fields}``, and with ``*`` for any text. It may begin with folders."""

    def __init__(self, text: str, forms: dict[str, str] | None = None) -> None:
        pieces = _FIELD.split(str(text).replace("\\", "/"))
        self.text, self._between = str(text), pieces[::2]
        self._roles = [_AXES.get(name.strip().lower(), name.strip()) for name in pieces[1::2]]
        plain = "".join(self._between)
        if not self._roles or "" in self._roles or re.search("[{}]", plain):
            raise ValueError(
                "names must be a file name with its changing parts in braces, such as "
                f"'{{well}}_s{{field}}_w{{C}}.tif', not {text!r}"
            )
        if len(set(self._roles)) < len(self._roles):
            raise ValueError(f"names {text!r} has one part twice: put * for one of them")
        if len(self._roles) + plain.count("*") > _MOST_GAPS:
            raise ValueError(f"names may have at most {_MOST_GAPS} fields and stars")
        self.depth = plain.count("/")
        forms = {"T": _NUMBER, "Z": _NUMBER, **(forms or {})}
        literals = ["[^/]*?".join(map(re.escape, each.split("*"))) for each in self._between]
        groups = [f"({forms.get(role, '[^/]+?')})" for role in self._roles]
        joined = "".join(a + b for a, b in zip(literals, [*groups, ""], strict=True))
        self._regex = re.compile(joined, re.IGNORECASE)

    def values_in(self, name: str, suffix: str) -> tuple[str, ...] | None:
        """The value of each field, if the name fits with its suffix or without."""
        match = self._regex.fullmatch(name) or self._regex.fullmatch(name + suffix)
        return match and match.groups()

    def parts(self, found: Sequence[tuple[str, ...]]) -> list[NamePart]:
        """From the values of all names."""
        leads = (text.rpartition("*")[2] for text in self._between)
        columns = zip(self._roles, leads, zip(*found, strict=True), strict=False)
        return [NamePart(role, [lead] * len(found), values) for role, lead, values in columns]


class _Harmony(Pattern):
    """Operetta and Opera Phenix, whose row and column are a well's."""

    def parts(self, found: Sequence[tuple[str, ...]]) -> list[NamePart]:
        letters = [*ascii_uppercase, *(f"A{letter}" for letter in ascii_uppercase)]
        wells = [letters[int(row) - 1] + column for row, column, *_ in found]
        _, _, field, *others = super().parts(found)
        field.leads = ["_f"] * len(found)
        return [NamePart("well", [""] * len(found), wells), field, *others]


_HARMONY = {"row": "[0-4][0-9]", "column": "[0-9]{2}", "field": "[0-9]+", "C": "[0-9]+"}
MAKERS = (
    _Harmony("r{row}c{column}f{field}p{Z}-ch{C}sk{T}fk*", _HARMONY),
    _Harmony("r{row}c{column}f{field}p{Z}-ch{C}t{T}", _HARMONY),
    _Harmony("r{row}c{column}f{field}p{Z}-ch{C}", _HARMONY),
    Pattern("img_{T}_{C}_{Z}", {"T": "[0-9]{9}", "C": ".*", "Z": "[0-9]{3}"}),  # Micro-Manager 1
)
"""The names that do not explain themselves."""
