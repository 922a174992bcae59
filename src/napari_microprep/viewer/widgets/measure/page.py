"""What the pages of the Measure widget have in common."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, ClassVar

from napari_microprep.engine.table import Table
from napari_microprep.viewer.base.controls import Rows

if TYPE_CHECKING:
    from napari_microprep.viewer.widgets.measure.widget import MeasureWidget


class Page(Rows):
    """One tab. It reads the widget's image, ROIs and channel."""

    title: ClassVar[str]
    action: ClassVar[str]
    """The text of the main button."""
    hint: ClassVar[str]

    def __init__(self, panel: MeasureWidget) -> None:
        super().__init__()
        self.panel = panel

    def measure(self, then: Callable[[Table], str | None] | None = None) -> None:
        """Measure at full resolution and show the result; `then` gets its table."""
        raise NotImplementedError

    def current_table(self) -> Table | None:
        """The exact table for the present settings, if it has been measured."""
        raise NotImplementedError

    def reset(self) -> None:
        """Forget the results: the image, the ROIs or the channel have changed."""
        raise NotImplementedError
