"""Until its importers have switched."""

from napari_microprep.io.storage.scratch import kept as kept
