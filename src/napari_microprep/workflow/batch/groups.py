"""Sort the inputs of a batch into groups, such as channels, by a part of their names."""

from __future__ import annotations

import re
from collections.abc import Sequence

from napari_microprep.workflow.batch.plan import Item

_ONLY_IN_REGULAR_EXPRESSIONS = re.compile(r"[\\()|^$+]|\.\*")


def group_pattern(text: str) -> re.Pattern[str]:
    """A pattern with ``?``, ``[12]`` and ``*``, as for file names; or a regular expression."""
    expression = text
    if not _ONLY_IN_REGULAR_EXPRESSIONS.search(text):
        parts = (re.findall(r"\[[^\]]+\]|.", part) for part in text.split("*") if part)
        expression = ".*".join(f"({''.join(map(_translated, part))})" for part in parts)
    try:
        pattern = re.compile(expression)
    except re.error as error:
        raise ValueError(f"the group pattern {text!r} cannot be read: {error}") from None
    if pattern.fullmatch(""):
        raise ValueError(f"the group pattern {text!r} names no part of a name: try one like _w?")
    return pattern


def _translated(token: str) -> str:
    if len(token) > 1:
        return token.replace("[!", "[^")
    return "." if token == "?" else re.escape(token)


def sort_into_groups(items: Sequence[Item], text: str | None) -> dict[str, list[Item]]:
    """By what the pattern, or its parts in brackets, matches. An item without a match fails.

    Without a pattern, by the groups that the items are in already.
    """
    pattern, groups = group_pattern(text) if text else None, dict[str, list[Item]]()
    for item in items:
        if pattern and (found := pattern.search(item.name)):
            item.group = " ".join(filter(None, found.groups())) or found[0]
        elif pattern:
            item.fail(f"no part of the name {item.name} matches the group pattern {text!r}")
            continue
        groups.setdefault(item.group, []).append(item)
    return groups
