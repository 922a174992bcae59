"""Whether numba is compiling, so that a widget can say why it takes so long."""

from __future__ import annotations

from functools import cache
from typing import Any

_under_way: list[None] = []


def is_compiling() -> bool:
    """In any thread, since `watch_compiler` was called."""
    return bool(_under_way)


@cache
def watch_compiler() -> None:
    """Start listening to numba."""
    from numba.core import event

    class Listener(event.Listener):
        def on_start(self, _event: Any) -> None:
            _under_way.append(None)

        def on_end(self, _event: Any) -> None:
            del _under_way[-1:]

    event.register("numba:compile", Listener())
