"""The phases of the widget's input, read from its document and edited there."""

from __future__ import annotations

from bisect import bisect
from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import count, pairwise
from typing import Any, TypeVar

from napari.utils.colormaps import CyclicLabelColormap
from qtpy.QtCore import QObject, Signal

from napari_microprep.engine.label_colours import PHASE_COLOURS
from napari_microprep.engine.metadata import LabelClass
from napari_microprep.engine.raster import Plane
from napari_microprep.measure.liberation.grades import ParticleGrades
from napari_microprep.measure.liberation.parameters import OfParticles
from napari_microprep.measure.phases.areas import classes_of
from napari_microprep.measure.phases.fractions import AreaFractions
from napari_microprep.measure.phases.labelling import LabelPhases
from napari_microprep.measure.phases.phase_list import PhaseList, completed
from napari_microprep.measure.scope import Scope
from napari_microprep.viewer.base.panel import Panel
from napari_microprep.viewer.base.roi_choice import RoiChoice
from napari_microprep.viewer.layers.convert import channel_of
from napari_microprep.viewer.layers.geometry import current_plane
from napari_microprep.viewer.widgets.measure.counts import Counts, Recount

Listed = TypeVar("Listed", bound=PhaseList)

_NOT_OPTIONS = {*PhaseList.model_fields, *LabelPhases.model_fields} - {
    "whole_frame",
    "remove_halos",
    "volume",
}


class PhaseSet(QObject):
    """Ranges of grey from dark to bright, counted from 0. There is one more than `thresholds`.

    Thresholds stay automatic until the user moves or types one. Those of the plane in view then
    stand in for them.
    """

    edited = Signal()
    scope_changed = Signal()
    """The image, the ROIs or the channel are others."""

    def __init__(self, panel: Panel, roi: RoiChoice) -> None:
        super().__init__(panel.native)
        self._panel, self._roi = panel, roi
        self.counts = Counts(panel)
        self._scope: Scope | str = ""
        self._scope_key: Any = None

    def follow(self) -> None:
        """Take note of the document as it is now."""
        image, settings = (
            None if self._panel.layer is None else self._panel.image(),
            self.settings(),
        )
        try:
            key = image, self._roi.rois(), self.channel, settings.whole_frame
        except ValueError as error:  # a ROI that is not yet drawn
            key = image, (), str(error), False
        if key != self._scope_key:
            self._scope_key = key
            try:
                self._scope = Scope(self._panel.image(), self._roi.rois(), self.channel)
            except ValueError as error:
                self._scope = str(error)
            self.scope_changed.emit()
        self.counts.follow(None if isinstance(self._scope, str) else self._scope, self.counted())

    def scope(self) -> Scope:
        """Of the input. Raises ValueError with the reason if there is none."""
        if isinstance(self._scope, str):
            raise ValueError(self._scope)
        return self._scope

    @property
    def is_volume(self) -> bool:
        layer = self._panel.layer
        return layer is not None and self._panel.image().is_volume(self.options().get("volume"))

    def plane(self) -> Plane:
        """The plane of `scope` that is in view."""
        scope, image = self.scope(), self._panel.image()
        in_view = current_plane(self._panel.viewer, self._panel.layer)
        if scope.raster.planes == image.raster.planes:
            return in_view
        indices = dict(zip(image.axes, in_view, strict=False))
        return tuple(indices[axis] for axis in scope.image.axes[:-2])

    def slices(self) -> list[Plane]:
        """All the slices that the plane in view is one of."""
        plane = self.plane()
        return next(planes for planes in self.scope().volumes() if plane in planes)

    def in_view(self) -> list[Plane]:
        """The planes whose figures are shown."""
        return self.slices() if self.is_volume else [self.plane()]

    def name_in_view(self) -> str | None:
        return self.scope().as_volume(self.is_volume).plane_name(self.plane())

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

    def settings(self) -> PhaseList:
        return self.recorded() or PhaseList.create()

    def options(self) -> dict[str, Any]:
        """All else that the entries say, such as whether particles are split."""
        entries = self.entries().values()
        given = ((name, value) for each in entries for name, value in each if value is not None)
        return {name: value for name, value in given if name not in _NOT_OPTIONS}

    @property
    def removes_halos(self) -> bool:
        """From the shares. A map is counted as it is, unless the user says otherwise."""
        usual = not self.are_labels and self.settings().removes_halos()
        return bool(self.options().get("remove_halos", usual))

    def counted(self) -> PhaseList:
        """The list, with the way in which its shares are counted."""
        way = {"remove_halos": self.removes_halos, "volume": self.is_volume}
        return self.settings().model_copy(update=way)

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
    def are_labels(self) -> bool:
        return self._panel.layer is not None and self._panel.image().labels

    @property
    def is_automatic(self) -> bool:
        return self.settings().thresholds == "auto"

    @property
    def thresholds(self) -> tuple[float, ...]:
        """Empty for labels, and while automatic ones are being found."""
        settings, known = self.settings(), self.counts.histograms
        if settings.thresholds != "auto":
            return settings.thresholds
        if known is None or known.asked is None:
            return ()
        found = known.suggested[self.plane()]
        return found if settings.range_count in (None, len(found) + 1) else ()

    def recount(self) -> Recount | None:
        """The last that found halos among as many ranges as there are now, if halos are to go."""
        known = self.counts.histograms
        recount = known.recount if known and self.removes_halos else None
        if recount is None or self.plane() not in recount.known.blur:
            return None
        return recount if len(recount.between[self.plane()]) == len(self.thresholds) else None

    @property
    def ranges(self) -> list[LabelClass]:
        """The phase of each range of grey; or of each label, as far as they are known."""
        settings = self.settings()
        if not self.are_labels:
            count = settings.range_count or (len(self.thresholds) + 1) * bool(self.thresholds)
            return list(settings.ranges(count)) if count else []
        known = self.counts.areas.classes if self.counts.areas else self._panel.image().classes
        classes = classes_of(known, [phase.id for phase in known], self._medium_of(settings))
        return settings.named(classes) if settings.range_count == len(classes) else classes

    def _medium_of(self, settings: PhaseList) -> int | None:
        """A name that the input lacks is left for Measure to refuse."""
        with suppress(ValueError):
            return settings.medium_among(self._panel.image().classes)
        return None

    @property
    def classes(self) -> list[LabelClass]:
        return list(dict.fromkeys(self.ranges))

    @property
    def has_medium(self) -> bool:
        return any(phase.medium for phase in self.ranges)

    @property
    def colours(self) -> list[str]:
        return [str(phase.colour) for phase in self.ranges]

    def declared(self, kind: type[Listed], **values: Any) -> Listed:
        """A step or measurement with these phases and options, this channel and the chosen ROIs."""
        options = {
            name: value for name, value in self.options().items() if name in kind.model_fields
        }
        where = {"channel": self.channel, "roi": self._roi.rois()}
        values = self.settings().listed() | options | where | values
        if values["thresholds"] != "auto" and self.removes_halos:  # numbers alone would keep them
            values = {"remove_halos": True} | values
        return kind.create(**values)

    def colormap(self) -> CyclicLabelColormap:
        # napari's direct colour map would compile for a second on the GUI thread.
        colours = self.colours if self.thresholds else PHASE_COLOURS
        return CyclicLabelColormap(colors=["transparent", *colours])

    def edit(self, *, merge: Hashable = None, **values: Any) -> None:
        """Change the list in every entry that has these phases, as one step of undo."""
        if values.get("thresholds", "auto") != "auto":
            values["levels"] = ()
        new, merge = self.declared(AreaFractions, **values), merge or object()
        entries = self.entries()
        values = new.listed() | {"channel": new.channel, "remove_halos": new.remove_halos}
        changes = {index: entry.changed(**values) for index, entry in entries.items()}
        self._panel.document.update({**changes, **self._regraded(new)}, merge=merge)
        if not any(isinstance(entry, AreaFractions) for entry in entries.values()):
            self._panel.record(new, merge=merge)
        self.edited.emit()

    def _grades(self) -> dict[int, ParticleGrades]:
        """By their index, the steps that colour the particles of the input by their grade."""
        document = self._panel.document
        stages = (document.stages[child] for child in document.children(self._panel.stage))
        steps = {i: document.entries[i].declaration for s in stages for i in range(s.start, s.stop)}
        return {index: step for index, step in steps.items() if isinstance(step, ParticleGrades)}

    def _regraded(self, new: PhaseList) -> dict[int, ParticleGrades | None]:
        """Each follows its phase to another number, and goes if that becomes the medium."""
        names = {phase.id: phase.name for phase in self.classes}
        ids = {} if self.are_labels else {phase.name: phase.id for phase in new.classes()}
        medium = self._medium_of(new) if self.are_labels else None
        changes: dict[int, ParticleGrades | None] = {}
        for index, step in self._grades().items():
            phase = ids.get(names.get(step.phase), step.phase)
            changes[index] = (
                None if phase == self._medium_of(new) else step.changed(phase=phase, medium=medium)
            )
        return changes

    def set(self, name: str, value: Any) -> None:
        """Give one parameter of the list the value of its field."""
        if name == "channel":  # its greys are others
            self.edit(**PhaseList.create().listed(), channel=value)
        elif name == "thresholds":
            self.replace(PhaseList.create(thresholds=value or "auto").thresholds)
        elif name == "medium" and (self.are_labels or not self.thresholds):
            self.edit(medium=value)
        else:
            self.edit(**self.as_they_are(), **{name: value})

    def set_option(self, name: str, value: Any, kind: type[PhaseList]) -> None:
        """Change it in every entry that has it; if none does, measure with a new one of `kind`."""
        entries, edit = self.entries(), object()
        grades = self._grades() if name in OfParticles.model_fields else {}
        found = {index: each for index, each in {**entries, **grades}.items() if name in dict(each)}
        changes = {index: each.changed(**{name: value}) for index, each in found.items()}
        self._panel.document.update(dict(changes), merge=edit)
        if not found.keys() & entries.keys():
            self._panel.record(self.declared(kind, **{name: value}), merge=edit)

    def replace(self, thresholds: Sequence[float] | str, levels: Sequence[float] = ()) -> None:
        """Take other thresholds. All else stays if the phases are as many."""
        if thresholds != "auto" and self.are_labels:
            self._editable()
        new = PhaseList.create(thresholds=thresholds, levels=levels)
        if new.range_count == len(self.ranges):
            self.edit(thresholds=thresholds, levels=levels)
        else:
            self.edit(**new.listed())

    def move(self, index: int, value: float | str, *, merge: Hashable = None) -> None:
        """Set the threshold between range `index` and the next."""
        thresholds = self._editable()
        self.edit(thresholds=[*thresholds[:index], value, *thresholds[index + 1 :]], merge=merge)

    def split(self, value: float) -> None:
        """Add a threshold; the new phase is the brighter part."""
        thresholds, ranges = self._editable(), self.ranges
        index = bisect(thresholds, value)
        spare = (c for i in count() for c in PHASE_COLOURS if self.colours.count(c) <= i)
        ranges.insert(index + 1, LabelClass(0, "", next(spare)))
        self._store(ranges, thresholds=[*thresholds[:index], value, *thresholds[index:]])

    def remove(self, index: int) -> None:
        """Give a range to its darker neighbour, or the darkest to the next."""
        thresholds, ranges = list(self._editable()), self.ranges
        if len(thresholds) < 2:
            raise ValueError("At least two phases must remain.")
        del ranges[index], thresholds[max(index - 1, 0)]
        self._store(ranges, thresholds=thresholds)

    def change(self, index: int, **attributes: Any) -> None:
        """Give a range another name, or its phase another colour or density."""
        ranges = self.ranges
        if "name" in attributes:
            alike = (each for each in ranges if each.name == attributes["name"])
            ranges[index] = next(alike, replace(ranges[index], **attributes))
        else:
            ranges = [replace(e, **attributes) if e == ranges[index] else e for e in ranges]
        self._store(ranges, **self.as_they_are())

    def as_they_are(self) -> dict[str, Any]:
        """What keeps the number of phases. Automatic thresholds stay so, by their levels."""
        if self.are_labels:
            return {}
        thresholds, known = self._editable(), self.counts.histograms
        if not self.is_automatic or self.settings().levels or known is None:
            return {}
        levels = known.of_planes(self.slices(), known.scope.whole).medians(thresholds)
        are_apart = all(low < high for low, high in pairwise(levels))
        return {"levels": levels} if are_apart else {"thresholds": thresholds}

    def _editable(self) -> tuple[float, ...]:
        if self.are_labels:
            raise ValueError("These are labels, so they have no thresholds.")
        if not self.thresholds:
            raise ValueError("There are no thresholds yet: wait for the histogram.")
        return self.thresholds

    def _store(self, ranges: Sequence[LabelClass], **values: Any) -> None:
        ids = [phase.id for phase in ranges] if self.are_labels else range(1, len(ranges) + 1)
        numbered = list(zip(ids, ranges, strict=True))
        # A name that is only the phase's number follows that number.
        firsts = {phase: number for number, phase in reversed(numbered)}
        names = [
            f"Phase {firsts[phase]}" if phase.name in ("", f"Phase {phase.id}") else phase.name
            for phase in ranges
        ]
        densities = [phase.density or 0 for phase in ranges]
        usual = [completed(LabelClass(n, medium=phase.medium)).colour for n, phase in numbered]
        colours = [phase.colour for phase in ranges]
        self.edit(
            names=names,
            colours=() if colours == usual else colours,
            densities=densities if any(densities) else (),
            medium=next((number for number, phase in numbered if phase.medium), None),
            **values,
        )
