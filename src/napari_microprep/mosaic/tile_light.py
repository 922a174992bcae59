"""The light of a mosaic's tiles: one background for all, and a gain and an offset for each."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.execution.tiling import compute
from napari_microprep.engine.raster import Array
from napari_microprep.filters.illumination.background import Background, centres
from napari_microprep.filters.illumination.layout import Layout
from napari_microprep.filters.illumination.surface import Surface


@dataclass(frozen=True, eq=False)
class TileLight:
    """A tile shows ``offset + dark + gain * background * specimen``.

    Attributes
    ----------
    background
        Of mean 1, for each channel and colour. It holds the dark field, if there is one.
    gains, offsets
        (tiles, channels, colours).
    """

    background: Background
    gains: Array
    offsets: Array | None = None

    @classmethod
    def of(
        cls,
        size: tuple[int, int],
        field: Array,
        gains: Array,
        dark: Array | None = None,
        offsets: Array | None = None,
    ) -> TileLight:
        """From nodes that span a tile of `size`, as (channels, rows, columns, colours)."""
        layout = Layout("C", (len(field),), size, field.shape[-1])

        def spanned(nodes: Array, darkness: Background | None = None) -> Background:
            surface = Surface.spanning(np.moveaxis(nodes, -1, 1), size)
            return Background(layout, [surface], {"kind": "overlaps"}, darkness)

        return cls(spanned(field, None if dark is None else spanned(dark)), gains, offsets)

    def arrays(self) -> dict[str, Array]:
        """What `of` takes."""
        arrays = {"gains": self.gains} | ({} if self.offsets is None else {"offsets": self.offsets})
        for name, part in (("field", self.background), ("dark", self.background.dark)):
            if part is not None:
                arrays[name] = np.moveaxis(compute(part.surfaces[0].nodes), 1, -1)
        return arrays

    def correct(self, values: Array, tile: int, channel: int, box: Box, factor: int = 1) -> None:
        """Even out, in place, the float (rows, columns, colours) at `box` of a tile.

        With a `factor`, `values` and `box` are of the tile reduced so many times.
        """
        places, dark = centres(box, (factor, factor)), self.background.dark
        if self.offsets is not None:
            values -= self.offsets[tile, channel]
        for colour, gain in enumerate(self.gains[tile, channel]):
            if dark is not None:
                values[..., colour] -= dark.values((channel, colour), *places)
            light = self.background.values((channel, colour), *places)
            values[..., colour] /= np.multiply(light, gain, out=light)
