"""Repeat the warnings about single images when a batch ends, so that nobody misses them."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Sequence

from napari_microprep.engine.execution.job import current_job, warn
from napari_microprep.workflow.batch.plan import Item

MOST_KINDS = 4


def warn_of(items: Sequence[Item], full_list: str) -> None:
    """One warning for those that differ only in their numbers, in the words of the first."""
    job = current_job()
    said = set(job.warnings if job else ())
    kinds: dict[str, dict[int, str]] = defaultdict(dict)
    for index, item in enumerate(items):
        for warning in item.said.warnings if item.finished else ():
            if warning not in said:
                kinds[re.sub(r"\d[\d.,]*(e[-+]\d+)?", "", warning)].setdefault(index, warning)
    for found in list(kinds.values())[:MOST_KINDS]:
        (first, warning), *others = found.items()
        more = f" and {len(others)} more" if others else ""
        differ = ", with other figures" * (len(set(found.values())) > 1)
        warn(f"in {items[first].name}{more}{differ}: {warning}")
    if len(kinds) > MOST_KINDS:
        warn(f"{full_list} lists more warnings")
