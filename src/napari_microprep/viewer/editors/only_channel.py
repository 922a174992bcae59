"""The field "only_channel": whether a step changes all channels, or one."""

from __future__ import annotations

from typing import Any

from qtpy.QtCore import QSignalBlocker

from napari_microprep.engine.image import Image
from napari_microprep.filters.colour.channels import channel_count
from napari_microprep.viewer.base.controls import combo_box
from napari_microprep.viewer.base.field import Editor

HELP = "Change all channels of the image, or only one and leave the others as they are."


class OnlyChannelEditor(Editor):
    """Its value is None for all channels, or the name of one; its index if that is unclear."""

    def __init__(self) -> None:
        super().__init__(box := combo_box(["All channels"]), name="only_channel")
        self.box = box
        self._image: Image | None = None
        self._channels: list[str] = []
        box.currentIndexChanged.connect(self.announce)

    @property
    def has_choice(self) -> bool:
        return len(self._channels) > 1

    def get_value(self) -> str | None:
        return [None, *self._channels][self.box.currentIndex()]

    def set_value(self, value: Any) -> None:
        if value is None or self._image is None or not self.has_choice:
            self.box.setCurrentIndex(0)
        else:
            index = self._image.metadata.channel_index(value, len(self._channels))
            self.box.setCurrentIndex(index + 1)

    def adapt(self, image: Image, span: float) -> None:
        count, names, earlier = channel_count(image), image.channels or (), self.value
        unique = len(set(names)) == count and not any(name.isdecimal() for name in names)
        self._image = image
        self._channels = [] if count == 1 else list(names if unique else map(str, range(count)))
        titles = names if count > 1 and names else [f"channel {c}" for c in self._channels]
        with QSignalBlocker(self.box):
            self.box.clear()
            self.box.addItems(["All channels", *(f"Only {title}" for title in titles)])
            if earlier in self._channels:
                self.box.setCurrentIndex(self._channels.index(earlier) + 1)
