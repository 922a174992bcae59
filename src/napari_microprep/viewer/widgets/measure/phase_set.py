"""The thresholds, names and colours that the user has given to phases."""

from __future__ import annotations

from bisect import bisect
from collections.abc import Sequence
from itertools import count

from napari.utils.colormaps import CyclicLabelColormap
from qtpy.QtCore import QObject, Signal

from napari_microprep.measure.phases import LabelPhases
from napari_microprep.viewer.base.plots import COLOURS


class PhaseSet(QObject):
    """Phases from dark to bright, counted from 0. There is one more than `thresholds`.

    Attributes
    ----------
    edited
        Whether the user has changed anything, so that a new image must not replace them.
    """

    changed = Signal()

    def __init__(self, parent: QObject) -> None:
        super().__init__(parent)
        self.thresholds: tuple[float, ...] = ()
        self.colours = [COLOURS[0]]
        self.edited = False
        self._names = [""]

    @property
    def names(self) -> list[str]:
        return [name or f"Phase {number}" for number, name in enumerate(self._names, start=1)]

    def colormap(self, only: int | None = None) -> CyclicLabelColormap:
        """For labels from 1; with `only`, the other phases are clear."""
        shown = [c if only in (None, i) else "transparent" for i, c in enumerate(self.colours)]
        # napari's direct colour map would compile for a second on the GUI thread.
        return CyclicLabelColormap(colors=["transparent", *shown])

    def replace(self, thresholds: Sequence[float]) -> None:
        """Take suggested thresholds. Names and colours stay if the phases are as many."""
        if len(thresholds) != len(self.thresholds):
            self._names = [""] * (len(thresholds) + 1)
            self.colours = [COLOURS[i % len(COLOURS)] for i in range(len(self._names))]
        self.thresholds = tuple(thresholds)
        self.changed.emit()

    def move(self, index: int, value: float | str) -> None:
        """Set the threshold between phase `index` and the next."""
        self._edit([*self.thresholds[:index], value, *self.thresholds[index + 1 :]])

    def split(self, value: float) -> None:
        """Add a threshold; the new phase is the brighter part."""
        index = bisect(self.thresholds, value)
        thresholds = _checked([*self.thresholds[:index], value, *self.thresholds[index:]])
        spare = (c for i in count() for c in COLOURS if self.colours.count(c) <= i)
        self.colours.insert(index + 1, next(spare))
        self._names.insert(index + 1, "")
        self._edit(thresholds)

    def remove(self, phase: int) -> None:
        """Give a phase to its darker neighbour, or the darkest to the next."""
        if len(self.thresholds) < 2:
            raise ValueError("At least two phases must remain.")
        del self.colours[phase], self._names[phase]
        self._edit([t for i, t in enumerate(self.thresholds) if i != max(phase - 1, 0)])

    def rename(self, phase: int, name: str) -> None:
        self._names[phase] = name.strip()
        self._edit(self.thresholds)

    def recolour(self, phase: int, colour: str) -> None:
        self.colours[phase] = colour
        self._edit(self.thresholds)

    def _edit(self, thresholds: Sequence[float | str]) -> None:
        self.thresholds, self.edited = _checked(thresholds), True
        self.changed.emit()


def _checked(thresholds: Sequence[float | str]) -> tuple[float, ...]:
    return tuple(map(float, LabelPhases.create(thresholds=list(thresholds)).thresholds))
