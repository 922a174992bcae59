"""The magicgui fields that only the Measure widget has."""

from __future__ import annotations

from collections.abc import Sequence

from qtpy.QtWidgets import QTabBar

from napari_microprep.engine.metadata import LabelClass
from napari_microprep.engine.steps.declaration import did_you_mean
from napari_microprep.measure.phases.thresholds import MOST_PHASES
from napari_microprep.viewer.base.controls import combo_box
from napari_microprep.viewer.base.field import Editor

_ANSWERS = False, True, None


class Tabs(Editor):
    """The field "measurement": the title of a tab, in lower case."""

    def __init__(self, titles: Sequence[str]) -> None:
        super().__init__(bar := QTabBar(), name="measurement")
        self.bar, self._values = bar, [title.lower() for title in titles]
        bar.setDrawBase(False)
        bar.setStyleSheet("QTabBar::tab { padding: 3px 6px; }")
        for title in titles:
            bar.addTab(title)
        bar.currentChanged.connect(self.announce)

    def get_value(self) -> str:
        return str(self._values[self.bar.currentIndex()])

    def set_value(self, value: str) -> None:
        if value not in self._values:
            raise ValueError(f"there is no tab {value!r}; {did_you_mean(value, self._values)}")
        self.show_tab(self._values.index(value), True)
        self.bar.setCurrentIndex(self._values.index(value))

    def show_tab(self, index: int, visible: bool) -> None:
        if self.bar.isTabVisible(index) != visible:
            self.bar.setTabVisible(index, visible)
            self.bar.setTabText(index, self.bar.tabText(index))  # Qt lays them out anew only now


class PhaseChoice(Editor):
    """The number of a phase, or None. It can be set by the phase's name."""

    def __init__(self, none: str | None) -> None:
        """`none` is the entry for None. Without one, None shows the first phase."""
        super().__init__(box := combo_box())
        self.box, self._none = box, [(none, None)] if none else []
        self._value: int | str | None = None
        box.activated.connect(lambda _: self.set_value(box.currentData()))

    def get_value(self) -> int | str | None:
        return self._value

    def set_value(self, value: int | str | None) -> None:
        if isinstance(value, str) and self.box.findText(value) >= 0:
            value = self.box.itemData(self.box.findText(value))
        earlier, self._value = self._value, value
        self.box.setCurrentIndex(max(self.box.findData(value), 0))
        if value != earlier:
            self.announce()

    def offer(self, classes: Sequence[LabelClass]) -> None:
        box = self.box
        wanted = [*self._none, *((phase.name, phase.id) for phase in classes[:MOST_PHASES])]
        if wanted != [(box.itemText(i), box.itemData(i)) for i in range(box.count())]:
            box.clear()
            for name, number in wanted:
                box.addItem(name, number)


class HaloChoice(Editor):
    """Whether halos are removed; None until the user chooses."""

    def __init__(self) -> None:
        super().__init__(box := combo_box(["keep", "remove"]))
        self.box = box
        self._value: bool | None = None
        self._usual: bool | None = None
        box.activated.connect(lambda index: self.set_value(_ANSWERS[index]))

    def get_value(self) -> bool | None:
        return self._value

    def set_value(self, value: bool | None) -> None:
        earlier, self._value = self._value, value
        self.offer(self._usual)
        if value != earlier:
            self.announce()

    def offer(self, usual: bool | None) -> None:
        """`usual` is what None stands for. Only if that is not known has None an entry."""
        self._usual, box = usual, self.box
        if usual is not None:
            box.removeItem(2)
        elif box.count() == 2:
            box.addItem("automatic")
        box.setCurrentIndex(_ANSWERS.index(usual if self._value is None else self._value))
