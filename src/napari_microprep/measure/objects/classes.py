"""Classes of objects, such as positive and negative, and the scores that follow from them."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
from pydantic import PlainSerializer, PlainValidator

from napari_microprep.engine.raster import Array
from napari_microprep.measure.objects.conditions import Condition, check_form, measures_in

POSITIVE, NEGATIVE, UNCLASSIFIED = "positive", "negative", "unclassified"
GRADES = ("1+", "2+", "3+")
H_SCORE = "H-score"
_COLOURS = {POSITIVE: "#ff3030", NEGATIVE: "#3080ff", UNCLASSIFIED: "#a0a0a0"}
_COLOURS |= dict(zip(GRADES, ("#ffe000", "#ff9000", _COLOURS[POSITIVE]), strict=True))
_OTHER_COLOURS = "#e69f00", "#56b4e9", "#009e73", "#f0e442", "#cc79a7", "#d55e00", "#0072b2"

Rules = tuple[tuple[str, str], ...]
"""Each class's name, and its condition."""


def as_rules(value: Any) -> Rules:
    """From a mapping, from pairs, or from text such as ``a: area > 9; b: area > 3``."""
    if isinstance(value, str):
        parts = [part.partition(":") for part in re.split(r"[;\n]", value) if part.strip()]
        value = [(name, text) if colon else (POSITIVE, name) for name, colon, text in parts]
    try:
        pairs = value.items() if isinstance(value, Mapping) else value or ()
        rules = tuple((str(name).strip(), text.strip()) for name, text in pairs)
    except (TypeError, ValueError, AttributeError):
        raise ValueError(
            "give a condition for each name, such as positive: mean DAB > 0.2"
        ) from None
    names = [name for name, _ in rules]
    if not all(names) or len(set(names)) < len(names):
        raise ValueError("each class needs a name of its own")
    return tuple((name, check_form(text)) for name, text in rules)


ClassRules = Annotated[Rules, PlainValidator(as_rules), PlainSerializer(dict)]


def rules_text(rules: Rules) -> str:
    """As one would type them."""
    return "; ".join(f"{name}: {text}" for name, text in rules)


def is_positive(name: str) -> bool:
    """Whether a class counts towards the share positive."""
    return name.lower() == POSITIVE or name in GRADES


class ObjectClasses:
    """An object gets the first class whose condition it meets, or a later one that is stricter.

    Attributes
    ----------
    names
        The classes of the rules, and then that of all other objects. An object that lacks a
        measure, such as one without data, stays unclassified.
    """

    def __init__(self, rules: Rules) -> None:
        self.rules, self._conditions = rules, list[Condition]()
        self.names = [name for name, _ in rules]
        rest = NEGATIVE if any(map(is_positive, self.names)) else "other"
        self._rest = UNCLASSIFIED if rest in map(str.lower, self.names) else rest
        self.names += [] if self._rest == UNCLASSIFIED else [rest]

    def assign(self, columns: Mapping[str, Array]) -> Array:
        """The name of each object's class."""
        if not self._conditions:
            self._conditions = [Condition(text, measures_in(columns)) for _, text in self.rules]
        conditions, rest = self._conditions, len(self.rules)
        known = np.logical_and.reduce([each.is_known(columns) for each in conditions])
        chosen = np.where(known, rest, rest + 1)
        for index, condition in enumerate(conditions):
            wider = [
                i
                for i, earlier in enumerate(conditions[:index])
                if condition.implies(earlier) and not earlier.implies(condition)
            ]
            chosen[condition.holds(columns) & ((chosen >= rest) | np.isin(chosen, wider))] = index
        return np.asarray(np.array([*self.names[:rest], self._rest, UNCLASSIFIED])[chosen])


def colour_of(name: str, names: list[str]) -> str:
    """As ``"#rrggbb"``. Positive, negative and the grades have the colours usual in pathology."""
    others = [each for each in names if each.lower() not in _COLOURS]
    if name not in others:
        return _COLOURS.get(name.lower(), _COLOURS[UNCLASSIFIED])
    return _OTHER_COLOURS[others.index(name) % len(_OTHER_COLOURS)]


def scores(counts: Mapping[str, int]) -> dict[str, float | None]:
    """The share of each class among the classified objects, the share positive, and the H-score.

    That is 1, 2 and 3 times the percentages of 1+, 2+ and 3+, and so from 0 to 300.
    """
    weights: dict[str, Mapping[str, int]] = {f"share {name}": {name: 1} for name in counts}
    if positive := {name: 1 for name in counts if is_positive(name)}:
        weights[f"share {POSITIVE}"] = positive
    if any(name in GRADES for name in counts):
        weights[H_SCORE] = {name: 100 * grade for grade, name in enumerate(GRADES, start=1)}
    total = sum(counts.values())
    return {
        heading: sum(counts.get(name, 0) * n for name, n in some.items()) / total if total else None
        for heading, some in weights.items()
    }
