"""How each tile got its place, and what the user is told of it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

from napari_microprep.engine.execution.job import inform, warn
from napari_microprep.mosaic.tiles import Tiles

State = Literal["registered", "blank", "doubtful", "conflicting", "detached"]

_MEANINGS: dict[State, str] = {
    "blank": "too little detail to register, so the given place was kept",
    "doubtful": "no clear match with a neighbour, so the given place was kept",
    "conflicting": "the neighbours disagree about the place, so check the seams",
    "detached": "registered as a group of their own, which is only roughly placed",
}


def report(tiles: Tiles, states: Sequence[State]) -> None:
    """Tell the user which tiles were not registered."""
    registered = states.count("registered")
    if 2 * registered > len(tiles):
        inform(f"{registered} of {len(tiles)} tiles were registered")
    else:
        warn(
            f"only {registered} of {len(tiles)} tiles were registered, and the others may be "
            "misplaced: check the layout and the overlap"
        )
    for state, meaning in _MEANINGS.items():
        indices = [index for index, own in enumerate(states) if own == state]
        if indices:
            say = inform if state == "blank" else warn  # empty glass cannot be misplaced
            say(f"{len(indices)} of {len(tiles)} tiles: {meaning} ({tiles.names(indices)})")
