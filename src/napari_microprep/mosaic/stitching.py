"""The stages of stitching, as the functions, the command and the widget share them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, get_args

from napari_microprep.engine.execution.job import chose, inform
from napari_microprep.engine.pyramid import holds_labels
from napari_microprep.engine.raster import Array
from napari_microprep.mosaic.grids import Hints
from napari_microprep.mosaic.layout import Layout, find_layout
from napari_microprep.mosaic.matching import Matcher
from napari_microprep.mosaic.raster import Mosaic, Seams, whole_pixels
from napari_microprep.mosaic.registration import Registration, register
from napari_microprep.mosaic.shading import Shading
from napari_microprep.mosaic.sources import gather
from napari_microprep.mosaic.states import report
from napari_microprep.mosaic.tiles import Overrides, Tiles


@dataclass(frozen=True)
class Stitcher:
    """Tiles at their rough places."""

    matcher: Matcher
    layout: Layout

    @classmethod
    def open(
        cls,
        tiles: Any,
        positions: Any,
        hints: Hints,
        *,
        channel: int | str | None = None,
        exact: bool = False,
        preview: bool = False,
        series: int | str | None = None,
        overrides: Overrides | None = None,
    ) -> Stitcher:
        """Find the tiles and their layout.

        Parameters
        ----------
        exact
            Whether the layout will be used without registration.
        preview
            Whether this is for a first picture, which need not wait until all tiles are checked.
        """
        if positions is not None and hints:
            raise ValueError("give either positions, or a grid with its overlap and order")
        found, layout = gather(
            tiles, positions, search_folder=not hints, series=series, overrides=overrides
        )
        found.find_data_bar()
        if not preview:
            found.check()
        matcher = Matcher(found, channel)
        layout = layout or find_layout(matcher, hints, exact=exact)
        if positions is None and not preview:
            chose("layout", layout.source, f"the layout is from {layout.source}")
        return cls(matcher, layout)

    @property
    def tiles(self) -> Tiles:
        return self.matcher.tiles

    def register(self) -> Registration:
        return register(self.matcher, self.layout)

    def mosaic(
        self, registration: Registration | None, illumination: Any = None, seams: Seams = "blend"
    ) -> Mosaic:
        """The tiles at their registered places, or at their given ones, in even light."""
        check_seams(seams)
        if registration is None:
            positions, states = self.layout.positions, None
            inform("the tiles were placed as given, and not registered")
        else:
            positions, states = registration.positions, registration.states
            report(self.tiles, states)
        return Mosaic(self.tiles, positions, self._shading(positions, illumination), seams, states)

    def _shading(self, positions: Array, illumination: Any) -> Shading | None:
        from napari_microprep.mosaic import light

        if isinstance(illumination, str) and illumination in ("auto", "none"):
            illumination = illumination == "auto"
        if illumination is None or illumination is False:
            return None
        if holds_labels(self.tiles.first):
            if illumination is True:
                return None
            raise ValueError("the tiles are labels or masks, which have no light to correct")
        shading = (
            light.estimate_shading(self.tiles, whole_pixels(positions))
            if illumination is True
            else light.given_shading(self.tiles, illumination)
        )
        if shading is not None:
            light.warn_of_clipping(self.tiles, shading)
        return shading


def check_seams(seams: str) -> None:
    """Refuse an unknown way to join tiles."""
    if seams not in get_args(Seams):
        raise ValueError(f"seams must be 'blend' or 'cut', not {seams!r}")
