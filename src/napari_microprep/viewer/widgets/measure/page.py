"""What the pages of the Measure widget have in common."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, ClassVar

from napari_microprep.engine.table import Table
from napari_microprep.viewer.base.controls import Rows

if TYPE_CHECKING:
    from napari_microprep.viewer.widgets.measure.widget import MeasureWidget

Then = Callable[[Table], str | None]
"""Takes a table once it is measured, and returns what to tell the user."""


class Page(Rows):
    """One tab. It holds only results; what they are results of is in the document."""

    title: ClassVar[str]
    hint: ClassVar[str]

    def __init__(self, panel: MeasureWidget) -> None:
        super().__init__()
        self.panel = panel

    def measure(self, then: Then | None = None) -> None:
        """Measure at full resolution, put the measurement in the document and show its result."""
        raise NotImplementedError

    def refresh(self) -> None:
        """Show the results that hold for the document as it is now, and no others."""
        raise NotImplementedError
