"""The stages of stitching, as the functions, the command and the widget share them."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, get_args

import numpy as np

from napari_microprep.engine.execution.job import Job, chose, current_job, inform, warn
from napari_microprep.engine.pyramid import holds_labels
from napari_microprep.engine.raster import Array
from napari_microprep.io.sets.file_set import FileSet
from napari_microprep.io.sets.naming import some_of
from napari_microprep.mosaic.depths import registered_depths
from napari_microprep.mosaic.grids import Hints
from napari_microprep.mosaic.groups import TileGroup
from napari_microprep.mosaic.layout import TileLayout, find_layout
from napari_microprep.mosaic.matching import Matcher
from napari_microprep.mosaic.object_ids import object_ids
from napari_microprep.mosaic.placement import Placement, whole_pixels
from napari_microprep.mosaic.position_files import PositionFile
from napari_microprep.mosaic.raster import Mosaic, Seams
from napari_microprep.mosaic.recognising import are_masks, recognised
from napari_microprep.mosaic.registration import Registration, each_time_point, register
from napari_microprep.mosaic.sources import gather
from napari_microprep.mosaic.states import report
from napari_microprep.mosaic.tile_light import TileLight
from napari_microprep.mosaic.tiles import Overrides, Tiles


def find_groups(
    tiles: Any,
    positions: Any,
    hints: Hints,
    *,
    well: str | None = None,
    series: int | str | None = None,
    names: str | None = None,
) -> list[TileGroup]:
    """The tiles of each mosaic, or only those of `well`."""
    if positions is not None and hints:
        raise ValueError("give either positions, or a grid with its overlap and order")
    groups = gather(tiles, positions, search_folder=not hints, series=series, names=names)
    if well is None:
        return groups
    chosen = [group for group in groups if str(well).casefold() in _names_of(group)]
    if not chosen:
        raise ValueError(f"there is no well {well!r}: the names give {wells_of(groups) or 'none'}")
    return chosen


def wells_of(groups: Sequence[TileGroup]) -> str:
    """Their names, for a message."""
    return some_of([group.name for group in groups], most=8)


@contextmanager
def about(group: TileGroup) -> Iterator[None]:
    """Put the name of one of several mosaics before its messages and errors."""
    if not group.name:
        yield
        return
    try:
        with (current_job() or Job()).child().active() as job:
            yield
    except ValueError as error:
        raise ValueError(f"{group.name}: {error}") from error
    for say, messages in ((inform, job.notes), (warn, job.all_warnings())):
        for message in messages:
            say(f"{group.name}: {message}")


def _names_of(group: TileGroup) -> set[str]:
    return {
        name.casefold() for name in (group.name, *(own.get("well", "") for own in group.labels))
    }


@dataclass(frozen=True)
class Stitcher:
    """Tiles at their rough places."""

    group: TileGroup
    matcher: Matcher
    layout: TileLayout

    @classmethod
    def open(
        cls,
        group: TileGroup,
        hints: Hints,
        *,
        channel: int | str | None = None,
        exact: bool = False,
        preview: bool = False,
        overrides: Overrides | None = None,
    ) -> Stitcher:
        """Open the tiles, and find their layout.

        Parameters
        ----------
        exact
            Whether the layout will be used without registration.
        preview
            Whether this is for a first picture, which need not wait until all tiles are checked.
        """
        tiles = recognised(Tiles(group.sources, overrides))
        tiles.find_data_bar()
        if isinstance(files := group.sources[0], FileSet):
            inform(f"each tile is {files.summary()}")
        if not preview:
            tiles.check()
        layout, depths = _given(group, tiles)
        matcher = Matcher(tiles, channel, depths)
        if layout is None:
            _refuse_twins(group, tiles, _stage_positions(tiles), depths, reach=1e-9)
            layout = find_layout(matcher, hints, group.numbers(), exact=exact)
        _refuse_twins(group, tiles, layout.positions, depths)
        if not (preview or isinstance(group.given, np.ndarray)):
            chose("layout", layout.source, f"the layout is from {layout.source}")
        return cls(group, matcher, layout)

    @property
    def tiles(self) -> Tiles:
        return self.matcher.tiles

    def register(self) -> Registration:
        naming = self.group.naming
        # Two bare numbers were taken for rows and columns, but one may be the channel.
        question = naming.question() if naming and naming.unclear[1:] else None
        try:
            found = register(self.matcher, self.layout)
        except ValueError as error:
            raise ValueError(f"{error}. We also {question}") if question else error from None
        _refuse_twins(self.group, self.tiles, found.positions, self.matcher.depths)
        if question and 3 * found.states.count("detached") >= len(self.tiles):
            raise question
        return found

    def placement(self, registration: Registration | None, *, each_time: bool = False) -> Placement:
        """At the given places; or at the registered ones, along Z and perhaps through time too."""
        if registration is None:
            return Placement.of(self.tiles, self.layout.positions, self.matcher.depths)
        depths, positions = (
            registered_depths(self.matcher, registration.matches),
            registration.positions,
        )
        if each_time:
            positions = each_time_point(
                Matcher(self.tiles, self.matcher.channel, depths), positions
            )
        return Placement.of(self.tiles, positions, depths)

    def mosaic(
        self,
        registration: Registration | None,
        illumination: Any = None,
        seams: Seams = "blend",
        each_time: bool = False,
    ) -> Mosaic:
        """The tiles at their registered places, or at their given ones, in even light."""
        check_seams(seams)
        tiles, states = self.tiles, registration.states if registration else None
        if states is None:
            inform("the tiles were placed as given, and not registered")
        else:
            report(tiles, states)
        placement, ids = self.placement(registration, each_time=each_time), None
        if tiles.first.labels and not tiles.first.classes and (ids := object_ids(placement)):
            inform("the objects were numbered anew, so that each has one id in the whole mosaic")
        has_greys = not (holds_labels(tiles.first) or are_masks(tiles))
        light = _light(placement, illumination, has_greys=has_greys)
        return Mosaic(placement, light, seams if has_greys else "cut", states, ids, self.group.name)


def _given(group: TileGroup, tiles: Tiles) -> tuple[TileLayout | None, Array]:
    """The user's own layout, if there is one, and the slice at which each tile starts."""
    given, layout, depths = group.given, None, np.zeros(len(tiles))
    if isinstance(given, PositionFile):
        corners = given.in_pixels(given.entries, tiles.first.pixel_size)
        layout = TileLayout(corners, given.path.name, True)
        depths = np.array([entry.z for entry in given.entries])
    elif given is not None:
        layout = TileLayout(given[:, -2:], "the given list", True)
        depths = given[:, 0] if given.shape[1] == 3 else depths
    # For single planes, z is only where the focus was.
    return layout, whole_pixels(depths * (tiles.length("Z") > 1))


def _stage_positions(tiles: Tiles) -> Array:
    """Those that a few tiles record, unless all record the same."""
    known = [at for i in range(min(len(tiles), 12)) if (at := tiles.stage_position(i)) and any(at)]
    return np.array(known if len(set(known)) > 1 else []).reshape(-1, 2)


def _refuse_twins(
    group: TileGroup, tiles: Tiles, positions: Array, depths: Array, reach: float | None = None
) -> None:
    """Files that show one place are channels, slices or time points, and must not be blended."""
    from scipy.spatial import KDTree

    if len(positions) < 2 or not tiles.paths or isinstance(group.given, np.ndarray):
        return
    reach = reach or 0.02 * min(tiles.size)
    places = np.column_stack([positions, 2 * reach * depths[: len(positions)]])
    twins = KDTree(places).query_pairs(reach, output_type="ndarray")
    if 2 * len(np.unique(twins)) > len(positions):
        pattern = f" in '{group.naming.pattern}'" if group.naming else ""
        raise ValueError(
            f"{tiles.names(twins[0].tolist())} show the same place, as most of the files do with "
            f"another: say with names= (--names) which part{pattern} is the channel {{C}}, the "
            "slice {Z} or the time point {T}"
        )


def _light(placement: Placement, illumination: Any, *, has_greys: bool) -> TileLight | None:
    from napari_microprep.mosaic import light

    if isinstance(illumination, str) and illumination in ("auto", "none"):
        illumination = illumination == "auto"
    if illumination is None or illumination is False or (illumination is True and not has_greys):
        return None
    if holds_labels((tiles := placement.tiles).first):
        raise ValueError("the tiles are labels or masks, which have no light to correct")
    if illumination is True:
        found = light.estimate_light(tiles, placement.corners[0], placement.depths)
    else:
        found = light.given_light(tiles, illumination)
    if found is not None:
        light.warn_of_clipping(tiles, found)
    return found


def check_seams(seams: str) -> None:
    """Refuse an unknown way to join tiles."""
    if seams not in get_args(Seams):
        raise ValueError(f"seams must be 'blend' or 'cut', not {seams!r}")


def path_for(path: Path, group: TileGroup) -> Path:
    """Where to save what belongs to one of several mosaics: the name gains its well."""
    stem, well = re.sub(r"(?i)\.ome$", "", path.stem), re.sub(r"[/\\]", "_", group.name)
    return path.with_name(f"{stem}_{well}{path.name[len(stem) :]}")
