"""The phases of the widget's input, read from its document and edited there."""

from __future__ import annotations

from bisect import bisect
from collections.abc import Hashable, Sequence
from dataclasses import replace
from itertools import count
from typing import TYPE_CHECKING, Any, TypeVar

from napari.utils.colormaps import CyclicLabelColormap
from qtpy.QtCore import QObject, Signal

from napari_microprep.engine.label_colours import PHASE_COLOURS
from napari_microprep.engine.metadata import LabelClass
from napari_microprep.measure.phases.fractions import AreaFractions
from napari_microprep.measure.phases.phase_list import PhaseList, completed
from napari_microprep.viewer.layers.convert import channel_of

if TYPE_CHECKING:
    from napari_microprep.viewer.widgets.measure.widget import MeasureWidget

Kind = TypeVar("Kind", bound=PhaseList)


class PhaseSet(QObject):
    """Phases from dark to bright, counted from 0. There is one more than `thresholds`.

    Until the document has thresholds as numbers, those suggested for the plane in view stand in.
    """

    changed = Signal()

    def __init__(self, panel: MeasureWidget) -> None:
        super().__init__(panel.native)
        self._panel = panel

    def entries(self) -> dict[int, PhaseList]:
        """By their index, those that have these phases. The one that they are read from is last."""
        if self._panel.layer is None:
            return {}
        document, image = self._panel.document, self._panel.image()
        stage = document.stages[self._panel.stage]
        own = range(stage.start, stage.stop)
        found = [
            (index in own, isinstance(entry.declaration, AreaFractions), index, entry.declaration)
            for index, entry in enumerate(document.entries)
            if entry.enabled and isinstance(entry.declaration, PhaseList)
            if (given := document.chain.images[index]).labels == image.labels
            if (index in own if image.labels else given.dtype == image.dtype)
        ]
        ranked = {index: each for *_, index, each in sorted(found, key=lambda item: item[:3])}
        keys = [(each.thresholds, each.channel) for each in ranked.values()]
        return {i: e for (i, e), key in zip(ranked.items(), keys, strict=True) if key == keys[-1]}

    def recorded(self) -> PhaseList | None:
        return next(reversed(self.entries().values()), None)

    @property
    def channel(self) -> str:
        """At first the channel whose layer is the input."""
        if (recorded := self.recorded()) is not None:
            return recorded.channel
        layer = self._panel.layer
        if layer is None or (index := channel_of(layer)) is None:
            return "luminance"
        names = self._panel.image().channels or ()
        return names[index] if names and names.count(names[index]) == 1 else str(index)

    @property
    def is_automatic(self) -> bool:
        return (recorded := self.recorded()) is None or recorded.thresholds == "auto"

    @property
    def thresholds(self) -> tuple[float, ...]:
        recorded = self.recorded()
        if recorded is None or recorded.thresholds == "auto":
            return self._panel.phases_page.suggested()
        return recorded.thresholds

    @property
    def classes(self) -> list[LabelClass]:
        if self._panel.layer is not None and self._panel.image().labels:
            return self._panel.phases_page.label_classes()
        settings, thresholds = self.recorded() or PhaseList.create(), self.thresholds
        return list(settings.classes(len(thresholds) + 1)) if thresholds else []

    @property
    def colours(self) -> list[str]:
        return [str(phase.colour) for phase in self.classes]

    def declared(self, kind: type[Kind], **values: Any) -> Kind:
        """A step or measurement with these phases, this channel and the chosen ROIs.

        Suggested thresholds are fixed as numbers, unless channels or times each have their own.
        """
        recorded = self.recorded()
        listed = recorded.listed() if recorded else {}
        if not recorded and self.thresholds and len(self._panel.scope().volumes()) == 1:
            listed["thresholds"] = self.thresholds
        where = {"channel": self.channel, "roi": self._panel.roi.rois()}
        return kind.create(**(listed | where | values))

    def colormap(self) -> CyclicLabelColormap:
        # napari's direct colour map would compile for a second on the GUI thread.
        colours = self.colours if self.thresholds else PHASE_COLOURS
        return CyclicLabelColormap(colors=["transparent", *colours])

    def edit(self, *, merge: Hashable = None, **values: Any) -> None:
        """Change parameters in every entry that has these phases, as one step of undo."""
        new, entries, merge = (
            self.declared(AreaFractions, **values),
            self.entries(),
            merge or object(),
        )
        values = {**new.listed(), "channel": new.channel}
        self._panel.document.update(
            {i: e.changed(**values) for i, e in entries.items()}, merge=merge
        )
        if not any(isinstance(entry, AreaFractions) for entry in entries.values()):
            self._panel.record(new, merge=merge)
        if self.thresholds:
            self._panel.offer_overlay()

    def set(self, name: str, value: Any) -> None:
        """Give one parameter the value of its field."""
        if name == "channel":  # its greys are others
            self.edit(**PhaseList.create().listed(), channel=value)
        elif name == "thresholds":
            self.replace(PhaseList.create(thresholds=value or "auto").thresholds)
        elif name == "medium":
            self.edit(medium=value)
        else:
            self.edit(thresholds=self._editable(), **{name: value})

    def replace(self, thresholds: Sequence[float] | str) -> None:
        """Take other thresholds. All else stays if the phases are as many."""
        if thresholds != "auto" and self._panel.image().labels:
            self._editable()
        if thresholds != "auto" and len(thresholds) == len(self.thresholds):
            self.edit(thresholds=thresholds)
        else:
            self.edit(**PhaseList.create(thresholds=thresholds).listed())

    def move(self, index: int, value: float | str, *, merge: Hashable = None) -> None:
        """Set the threshold between phase `index` and the next."""
        thresholds = self._editable()
        self.edit(thresholds=[*thresholds[:index], value, *thresholds[index + 1 :]], merge=merge)

    def split(self, value: float) -> None:
        """Add a threshold; the new phase is the brighter part."""
        thresholds, classes = self._editable(), self.classes
        index = bisect(thresholds, value)
        spare = (c for i in count() for c in PHASE_COLOURS if self.colours.count(c) <= i)
        classes.insert(index + 1, LabelClass(0, "", next(spare)))
        self._store([*thresholds[:index], value, *thresholds[index:]], classes)

    def remove(self, phase: int) -> None:
        """Give a phase to its darker neighbour, or the darkest to the next."""
        thresholds, classes = list(self._editable()), self.classes
        if len(thresholds) < 2:
            raise ValueError("At least two phases must remain.")
        del classes[phase], thresholds[max(phase - 1, 0)]
        self._store(thresholds, classes)

    def change(self, phase: int, **attributes: Any) -> None:
        """Give a phase another name, colour or density."""
        thresholds, classes = self._editable(), self.classes
        classes[phase] = replace(classes[phase], **attributes)
        self._store(thresholds, classes)

    def _editable(self) -> tuple[float, ...]:
        if self._panel.image().labels:
            raise ValueError(
                "These are labels: edit their phases on the image that they came from."
            )
        if not self.thresholds:
            raise ValueError("There are no thresholds yet: wait for the histogram.")
        return self.thresholds

    def _store(self, thresholds: Sequence[float], classes: Sequence[LabelClass]) -> None:
        # A name that is only the phase's number follows that number.
        names = ["" if phase.name == f"Phase {phase.id}" else phase.name for phase in classes]
        densities = [phase.density or 0 for phase in classes]
        usual = [completed(LabelClass(n, medium=c.medium)).colour for n, c in enumerate(classes, 1)]
        colours = [phase.colour for phase in classes]
        media = [number for number, phase in enumerate(classes, start=1) if phase.medium]
        self.edit(
            thresholds=thresholds,
            names=[name or f"Phase {number}" for number, name in enumerate(names, start=1)],
            colours=() if colours == usual else colours,
            densities=densities if any(densities) else (),
            medium=media[0] if media else None,
        )
