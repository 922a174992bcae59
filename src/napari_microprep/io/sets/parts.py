"""Cut file names into parts that line up from name to name."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

AXES = ("T", "C", "Z")
SEPARATORS = " _.-/"

_WORDS = {
    "T": "t time timepoint tp frame day hour",
    "C": "c ch chan channel w wv wave wavelength",
    "Z": "z zstep zslice slice plane",
    "field": "s f p site fld field fov pos position xy",
    "tile": "m tile",
    "scene": "scene series region",
    "plate": "plate",
    "row": "r row",
    "column": "col column",
    "x": "x",
    "y": "y",
}
_ROLES = {word: role for role, words in _WORDS.items() for word in words.split()}
_LONG_WORDS = "|".join(sorted((word for word in _ROLES if word[1:]), key=len, reverse=True))
_KEYED = re.compile(
    r"(?:(?<![A-Za-z])|(?<=[a-z])(?=[A-Z]))"
    rf"(?i:([xy][_=]?)(-?\d+(?:\.\d+)?)|(z[ _=-]?)(\d+(?:\.\d+)?)"
    rf"|((?:{_LONG_WORDS}|t)[ _=-]?|[cwsfpmr])(\d+))",
    re.ASCII,
)
_WELL, _SMALL_WELL = (
    re.compile(rf"(?<![A-Za-z\d]){well}(?!\d)", re.ASCII)
    for well in (r"[A-P](?: - )?(\d{1,2})", r"[a-p](\d\d)")
)
_MOST_COLUMNS = 24
"""Of a plate of 384 wells. A single row that is longer is a running number."""
_TOKEN = re.compile(r"([ _./-]*)([^ _./-]+)")
_DIGITS = re.compile(r"([0-9]+)")
STAIN = re.compile(
    r"(?<![a-z])(dapi|hoechst\d*|fitc|tritc|[em]?[bcgry]fp|mcherry|tdtomato|dsred|cy\d|cd\d+"
    r"|tx? ?red|texas ?red|(alexa ?(fluor)?|af|atto) ?\d{3}|draq5|phalloidin|dna|nuclei|actin"
    r"|tubulin|membrane|cytoplasm|bf|bright ?field|dic|phase|trans|red|green|blue|bse)(?![a-z])",
    re.IGNORECASE,
)


@dataclass(eq=False)
class NamePart:
    """One place in all the names.

    Attributes
    ----------
    role
        An axis, or the name of a label; None while it is not known.
    leads
        In each name, what stands before the value, such as ``_w``.
    titles
        For numbered channels, the name that each file adds to the number.
    """

    role: str | None
    leads: Sequence[str]
    values: Sequence[str]
    in_folder: bool = False
    titles: Sequence[str] = ()

    @cached_property
    def count(self) -> int:
        """How many different values it has."""
        return len(set(self.values))

    @cached_property
    def is_number(self) -> bool:
        return all(re.fullmatch(r"-?[0-9]+(\.[0-9]+)?", value) for value in set(self.values))

    @property
    def word(self) -> str:
        """The letters that announce the value in the first name."""
        return re.split("[^A-Za-z]", self.leads[0].rstrip(SEPARATORS + "="))[-1]


def roles_in(name: str) -> set[str]:
    """What one name seems to state, seen by itself."""
    return {role for role, *_ in _keyed(name)} | ({"well"} if _WELL.search(name) else set())


def only_numbers_a_channel(name: str) -> bool:
    """Whether `name` is like w1 or ch02, and not like Cy3."""
    return name[-1:].isdigit() and _ROLES.get(name.rstrip("0123456789").lower()) == "C"


def form_of(name: str) -> str:
    """Equal for names that differ only in numbers, wells and stains."""
    return _DIGITS.sub("#", _WELL.sub("#", STAIN.sub("#", name))).casefold()


def parts_of(names: Sequence[str]) -> list[NamePart]:
    """The parts, in their order. A word such as z has its meaning only if all names have it."""
    wells = _wells(names, _WELL) or _wells(names, _SMALL_WELL) or [None] * len(names)
    found = [_keyed(name, well) for name, well in zip(names, wells, strict=True)]
    orders = {tuple(role for role, *_ in each) for each in found}
    shared = Counter(min(orders))
    for order in orders:
        shared &= Counter(order)
    if not {"x", "y"} <= set(shared):  # as in "20x"
        del shared["x"], shared["y"]
    found = [_last(each, shared) for each in found]
    if len({tuple(role for role, *_ in each) for each in found}) > 1:
        found = [[] for _ in names]
    parts, ends = [], [0] * len(names)
    for spans in zip(*found, strict=True):
        before = [name[end : span[1]] for name, end, span in zip(names, ends, spans, strict=True)]
        free = [text.rstrip(SEPARATORS) for text in before]
        parts += _free_parts(free)
        leads = [
            text[len(kept) :] + name[start:middle]
            for name, text, kept, (_, start, middle, _) in zip(
                names, before, free, spans, strict=True
            )
        ]
        values = [name[middle:end] for name, (*_, middle, end) in zip(names, spans, strict=True)]
        parts.append(NamePart(spans[0][0], leads, values))
        ends = [span[3] for span in spans]
    return parts + _free_parts([name[end:] for name, end in zip(names, ends, strict=True)])


_Span = tuple[str, int, int, int]
"""A role, and where its word starts, its value starts and its value ends."""


def _keyed(name: str, well: re.Match[str] | None = None) -> list[_Span]:
    found: list[_Span] = [("well", well.start(), well.start(), well.end())] if well else []
    for match in _KEYED.finditer(name):
        if well is None or match.end() <= well.start() or match.start() >= well.end():
            value = match.lastindex or 0
            role = _ROLES[match[value - 1].rstrip(" _=-").lower()]
            if well and match.end() <= well.start() and match[value - 1] in "pP":
                role = "plate"
            found.append((role, match.start(), match.start(value), match.end()))
    found.sort(key=lambda span: span[1])
    roles = [role for role, *_ in found]
    if "row" in roles and "column" not in roles:  # then a c next to it is the column
        row = roles.index("row")
        for at in (row + 1, row - 1):
            if 0 <= at < len(found) and name[found[at][1] : found[at][2]] in ("c", "C"):
                found[at] = ("column", *found[at][1:])
                break
    return found


def _last(spans: list[_Span], wanted: Counter[str]) -> list[_Span]:
    """Instruments append their parts, so an earlier one belongs to the name of the sample."""
    left, kept = dict(wanted), []
    for span in reversed(spans):
        if left.get(span[0]):
            left[span[0]] -= 1
            kept.append(span)
    return kept[::-1]


def _wells(names: Sequence[str], form: re.Pattern[str]) -> Sequence[re.Match[str] | None]:
    """The well in each name, if all have one. C01 alone is a channel, and F01 alone a field."""
    found = []
    for name in names:
        if not (options := list(form.finditer(name))):
            return ()
        found.append(max(options, key=lambda match: len(match[1])))
    rows, columns = {match[0][0] for match in found}, {int(match[1]) for match in found}
    if 0 in columns or len(rows) > 1:
        return () if 0 in columns else found
    if form is _SMALL_WELL or max(columns) > _MOST_COLUMNS:
        return ()
    if role := _ROLES.get(rows.pop().lower()):
        later = roles_in(names[0][found[0].end() :])
        stained = {(match[0], *STAIN.findall(match.string)) for match in found}
        is_followed = role in later or ("field" in later and len(found[0][1]) == 2)
        return found if is_followed or (role == "C" and len(stained) > len(columns)) else ()
    return found


def _free_parts(texts: Sequence[str]) -> list[NamePart]:
    """Words between separators, matched from both ends. What is left over is one part."""
    if len(set(texts)) == 1:
        return [NamePart(None, texts, [""] * len(texts))] if texts[0] else []
    rows = [_TOKEN.findall(text) for text in texts]
    lengths = set(map(len, rows))
    shortest, head, tail = min(lengths), 0, 0
    if len(lengths) == 1:
        head = shortest
    while head < shortest and _are_alike([row[head][1] for row in rows]):
        head += 1
    while head + tail < shortest and _are_alike([row[-1 - tail][1] for row in rows]):
        tail += 1
    parts = [part for at in range(head) for part in _token_parts([row[at] for row in rows])]
    if len(lengths) > 1:
        rest = ["".join(map("".join, row[head : len(row) - tail])) for row in rows]
        values = [text.lstrip(SEPARATORS) for text in rest]
        parts.append(
            NamePart(None, [t.removesuffix(v) for t, v in zip(rest, values, strict=True)], values)
        )
    return parts + [p for at in range(-tail, 0) for p in _token_parts([row[at] for row in rows])]


def _are_alike(words: Sequence[str]) -> bool:
    return len({_DIGITS.sub("#", word) for word in set(words)}) == 1


def _token_parts(tokens: Sequence[tuple[str, str]]) -> list[NamePart]:
    """One word, cut at its numbers if it has as many in each name."""
    leads, words = zip(*tokens, strict=True)
    if len(set(words)) == 1:
        return [NamePart(None, list(map("".join, tokens)), [""] * len(tokens))]
    pieces = [_DIGITS.split(word) for word in words]
    if len(set(map(len, pieces))) > 1 or any(map(STAIN.fullmatch, set(words))):
        return [NamePart(None, leads, words)]
    parts, waiting = [], list(leads)
    for column in zip(*pieces, strict=True):
        if len(set(column)) == 1:
            waiting = [lead + column[0] for lead in waiting]
        else:
            parts.append(NamePart(None, waiting, column))
            waiting = [""] * len(tokens)
    return [*parts, NamePart(None, waiting, [""] * len(tokens))] if waiting[0] else parts
