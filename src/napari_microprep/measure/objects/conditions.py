"""Conditions on the measures of objects, such as ``mean DAB > 0.2 and area / perimeter > 2``.

Names of measures may hold any character, so they are looked up first. What is left is read by
Python's parser, and only comparisons, arithmetic, ``and``, ``or`` and ``not`` are carried out.
"""

from __future__ import annotations

import ast
import difflib
import operator
import re
from collections.abc import Collection, Mapping
from functools import lru_cache, reduce
from typing import Any, NamedTuple

import numpy as np

from napari_microprep.engine.raster import Array

EXAMPLE = "area >= 30"
_LONGEST = 1000
_OPERATORS: dict[type, Any] = {
    **{ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt, ast.GtE: operator.ge},
    **{ast.Eq: operator.eq, ast.NotEq: operator.ne, ast.And: operator.and_, ast.Or: operator.or_},
    **{ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide},
}
_SPELLINGS = {"≥": ">=", "≤": "<=", r"(?<![<>=!])=(?!=)": "==", r"(?i)\b(and|or|not)\b": None}
_NUMBER = re.compile(r"[\d.]+(e[-+]?\d+)?", re.I)
_KNOWN = r"\x00\d+\x00"
_BETWEEN_NAMES = re.compile(rf"{_KNOWN}|[<>=!(),*/+]|\s-|^-|\b(?:and|or|not)\b")


class Limit(NamedTuple):
    """That a `quantity` is above `value` or, if not `is_lower`, below it."""

    quantity: str
    is_lower: bool
    value: float


def check_form(text: str) -> str:
    """Refuse what cannot be a condition, whatever the measures are."""
    if len(text) > _LONGEST or not re.search(r"[^\s<>=!]\s*(?:[<>≤≥]=?|[=!]?=)\s*[^\s<>=]", text):
        raise _not_a_condition(text)
    return text


def _not_a_condition(text: str) -> ValueError:
    return ValueError(f"{text[:80]!r} is not a condition such as {EXAMPLE}")


class Condition:
    """`text`, in which a name is one of `measures`, in upper or lower case. A comma means "and"."""

    def __init__(self, text: str, measures: Collection[str]) -> None:
        self.text, self.names = text, list[str]()
        source = _names_pattern(tuple(measures)).sub(lambda m: self._slot(m[0], measures), text)
        for written, meant in _SPELLINGS.items():
            source = re.sub(written, meant or (lambda word: word[0].lower()), source)
        for part in map(str.strip, _BETWEEN_NAMES.split(source)):
            if re.search(r"[^\W\d]", _NUMBER.sub("", part)):
                raise ValueError(_unknown(self._phrase(source, part), measures))
        try:
            source = re.sub(_KNOWN, lambda slot: f" _{slot[0][1:-1]} ", source)
            self._tree = ast.parse(source.strip(), mode="eval").body
            self.holds(dict.fromkeys(self.names, np.zeros(1)))
        except (SyntaxError, KeyError, ValueError, RecursionError, OverflowError):
            raise _not_a_condition(text) from None

    def _slot(self, written: str, measures: Collection[str]) -> str:
        plain = " ".join(written.split())
        alike = (name for name in measures if " ".join(name.lower().split()) == plain.lower())
        self.names.append(plain if plain in measures else next(alike, plain))
        return f"\x00{len(self.names) - 1}\x00"

    def _phrase(self, source: str, word: str) -> str:
        """An unknown `word` with the known names that stand right beside it."""
        found = re.search(rf"(?:{_KNOWN}\s*)*{re.escape(word)}(?:\s*{_KNOWN})*", source)
        return re.sub(
            _KNOWN, lambda slot: self.names[int(slot[0][1:-1])], found[0] if found else word
        )

    def holds(self, columns: Mapping[str, Array]) -> Array:
        """For each object. A comparison with a measure that is not known does not hold."""
        with np.errstate(all="ignore"):
            return np.asarray(self._truth(self._tree, columns))

    def quantity(self, columns: Mapping[str, Array]) -> Array:
        """For each object, the left side of a condition that is one comparison."""
        if not isinstance(self._tree, ast.Compare):
            raise ValueError("give one measure, or a ratio of measures")
        with np.errstate(all="ignore"):
            return np.asarray(self._number(self._tree.left, columns))

    def is_known(self, columns: Mapping[str, Array]) -> Array:
        """Whether each object has every measure that is named."""
        return np.asarray(np.logical_and.reduce([columns[n] == columns[n] for n in self.names]))

    def _truth(self, node: ast.expr, columns: Mapping[str, Array]) -> Any:
        match node:
            case ast.Tuple(elts=[_, *_] as parts):
                return reduce(operator.and_, (self._truth(part, columns) for part in parts))
            case ast.BoolOp(op, parts):
                return reduce(_OPERATORS[type(op)], (self._truth(part, columns) for part in parts))
            case ast.UnaryOp(ast.Not(), part):
                return ~self._truth(part, columns)
            case ast.Compare(first, tests, others):
                values = [self._number(each, columns) for each in (first, *others)]
                if any(isinstance(value, np.ndarray) for value in values):
                    pairs = zip(tests, values, values[1:], strict=False)
                    return reduce(operator.and_, (_OPERATORS[type(t)](a, b) for t, a, b in pairs))
        raise ValueError

    def _number(self, node: ast.expr, columns: Mapping[str, Array]) -> Any:
        match node:
            case ast.Constant(int() | float() as value):
                return float(value)
            case ast.Name(slot):
                return columns[self.names[int(slot[1:])]].astype(float)
            case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, part):
                return self._number(part, columns) * (-1 if isinstance(sign, ast.USub) else 1)
            case ast.BinOp(left, op, right):
                return _OPERATORS[type(op)](
                    self._number(left, columns), self._number(right, columns)
                )
        raise ValueError

    def limits(self) -> list[Limit | None]:
        """What must all hold. None stands for anything else than a limit on one quantity."""
        return self._limits(self._tree)

    def _limits(self, node: ast.expr) -> list[Limit | None]:
        match node:
            case ast.Tuple(parts) | ast.BoolOp(ast.And(), parts):
                return [limit for part in parts for limit in self._limits(part)]
            case ast.Compare(first, tests, others):
                return list(map(self._limit, (first, *others), tests, others))
        return [None]

    def _limit(self, left: ast.expr, test: ast.cmpop, right: ast.expr) -> Limit | None:
        is_lower, sides = (
            isinstance(test, ast.Gt | ast.GtE),
            [ast.unparse(left), ast.unparse(right)],
        )
        if "_" in sides[1]:
            is_lower, sides, right = not is_lower, sides[::-1], left
        if "_" in sides[1] or isinstance(test, ast.Eq | ast.NotEq):
            return None
        quantity = re.sub(r"_(\d+)", lambda slot: self.names[int(slot[1])], sides[0])
        return Limit(quantity, is_lower, float(self._number(right, {})))

    def implies(self, other: Condition) -> bool:
        """Whether the limits show that `other` holds wherever this does."""
        ours = list(filter(None, self.limits()))
        return all(
            theirs is not None
            and any(
                own[:2] == theirs[:2] and (own.value - theirs.value) * (own.is_lower - 0.5) >= 0
                for own in ours
            )
            for theirs in other.limits()
        )


def measures_in(columns: Mapping[str, Array]) -> list[str]:
    """The names of the columns that hold numbers."""
    return [name for name, column in columns.items() if column.dtype.kind in "biuf"]


def shown_measures(columns: Mapping[str, Array]) -> list[str]:
    """Those that are worth listing: means first, by the channels' names, and no places."""
    names = [n for n in measures_in(columns) if not n.startswith(("label", "bbox", "centroid"))]
    are_named = any(name.startswith("mean ") for name in names)
    names = [name for name in names if not (are_named and "intensity_" in name)]
    return sorted(names, key=lambda name: not name.startswith(("mean ", "intensity_mean", "ratio")))


@lru_cache(8)
def _names_pattern(measures: tuple[str, ...]) -> re.Pattern[str]:
    longest_first = sorted(measures, key=len, reverse=True)
    spelt = (r"\s+".join(map(re.escape, name.split())) for name in longest_first)
    return re.compile(rf"(?<!\w)(?:{'|'.join(spelt)})(?!\w|-\d)", re.I)


def _unknown(name: str, measures: Collection[str]) -> str:
    lower = name.lower()
    means = [each for each in measures if each.startswith("mean ")]
    intensities = means or [each for each in measures if each.startswith("intensity_mean")]
    is_intensity = lower.startswith(("intensity", "mean", "median", "min", "max", "sum", "std"))
    if "_um" in name and not any("_um" in each for each in measures):
        advice = "set the pixel size first"
    elif lower.startswith(("ring", "cell", "ratio")) and not any("ring" in m for m in measures):
        advice = "only classes can use a ring, and it needs a width"
    elif is_intensity and not intensities:
        advice = "give an intensity image"
    elif lower.startswith("area") and "volume" in measures:
        advice = "objects in a volume have a 'volume'"
    elif close := difflib.get_close_matches(name, measures, 1, 0.75):
        advice = f"did you mean {close[0]!r}?"
    else:
        some = intensities if is_intensity else [*list(measures)[1:2], *intensities]
        advice = f"there are, among others, {', '.join(map(repr, some[:4]))}"
    return f"there is no measure {name[:80]!r}; {advice}"
