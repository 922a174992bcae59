"""The Mosaic widget: from a folder of tiles to one image."""

from __future__ import annotations

import re
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NamedTuple, get_args

from magicgui.widgets import CheckBox, ComboBox
from napari import Viewer
from napari.layers import Layer, Shapes
from qtpy.QtWidgets import QLabel

from napari_microprep.engine.execution.job import Messages, listening
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array
from napari_microprep.io.writing import check_apart, write
from napari_microprep.mosaic.file import export_positions
from napari_microprep.mosaic.grids import ORDERS, Hints
from napari_microprep.mosaic.matching import Matcher
from napari_microprep.mosaic.raster import Mosaic, Seams
from napari_microprep.mosaic.registration import Registration, register_again
from napari_microprep.mosaic.stitching import Stitcher, find_groups
from napari_microprep.viewer.base.controls import (
    Fold,
    ask_for_folder,
    ask_to_open,
    ask_to_save,
    proposed_path,
    row,
    text_label,
)
from napari_microprep.viewer.base.panel import Panel
from napari_microprep.viewer.editors.basic import TextEditor, choice_of
from napari_microprep.viewer.layers.convert import LayerData, image_of, layers_of, put_layers
from napari_microprep.viewer.widgets.mosaic import outlines

_IMAGE_FILES = (
    "OME-Zarr (*.ome.zarr *.zarr);;OME-TIFF (*.ome.tif);;TIFF (*.tif *.tiff);;PNG (*.png);;"
    "Only the positions and the light (*.mosaic)"
)
_POSITION_FILES = "Position files (*.txt *.csv *.tsv);;All files (*)"


class _ShownMosaic(NamedTuple):
    """What the layers show. `settings` are the values of the fields that gave the layout."""

    settings: tuple[Any, ...]
    wells: list[str]
    stitcher: Stitcher
    mosaic: Mosaic
    registration: Registration | None = None
    is_stitched: bool = False
    said: Messages = Messages()

    def image(self) -> Image:
        return self.mosaic.image().replace(said=([self.said],))


class MosaicWidget(Panel):
    """Tiles appear at their given places; Stitch registers them and evens out their light."""

    needs_input: ClassVar[bool] = False
    hint: ClassVar[str] = "Choose a folder of overlapping tiles."

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer)
        self._shown: _ShownMosaic | None = None
        self._layers: list[Layer] = []
        self._is_setting = False
        self.outlines: Shapes | None = None
        self._add_fields()
        self.legend = QLabel(
            "&nbsp; ".join(
                f'<span style="color:{colour}">■</span>&nbsp;{fit.replace(" ", "&nbsp;")}'
                for fit, colour in outlines.COLOURS.items()
            )
        )
        self.legend.setWordWrap(True)
        self.selected = text_label()
        self.body.add(None, self.legend)
        self.body.add(None, self.selected)
        self.stitch_button = self.button(
            "Stitch", self.apply, "Register the tiles, correct their light and join them."
        )
        self.solve_button = self.button(
            "Solve again",
            self.solve_again,
            "First drag the outline of a misplaced tile. The tile snaps in near that place, or "
            "stays there if nothing matches.",
        )
        self.save_button = self.button("Save mosaic…", self._save, "Save it at full resolution.")
        self.export_button = self.button(
            "Export positions…", self._export, "Save the tiles' positions for Fiji, or as a table."
        )
        self.actions_area.add(None, row(self.stitch_button, self.solve_button))
        self.actions_area.add(None, row(self.save_button, self.export_button))
        self.hidden.connect(self._hide_outlines)
        self.revealed.connect(self._show_outlines)
        self._refresh()

    def _add_fields(self) -> None:
        tiles = _text("tiles", "A folder, or a pattern")
        positions, grid = _text("positions", "automatic"), _text("grid", "automatic, or 4x3")
        overlap, channel = _text("overlap", "automatic, or 10"), _text("channel", "the clearest")
        order, seams = choice_of(["auto", *ORDERS], "order"), choice_of(get_args(Seams), "seams")
        register, light = (CheckBox(value=True, name=n) for n in ("register", "illumination"))
        register.text, light.text = "Register (align) the tiles", "Correct the light"
        names = _text("names", "automatic, or {well}_{tile}_{C}.tif")
        well = ComboBox(choices=lambda _: self._shown.wells if self._shown else [], name="well")
        each_time = CheckBox(name="each_time", text="Register each time point")
        choose = self.button("Choose…", self._choose_folder)
        self.body.add("Tiles", row(row(tiles), choose), "The folder that holds the tiles.")
        self.body.add("Well", well, "The folder holds several wells or samples, each a mosaic.")
        self.layout_text = text_label()
        self.body.add("Layout", self.layout_text, "Where the starting positions come from.")
        self.layout_options = fold = Fold("Set the layout yourself")
        fold.rows.add(
            "Positions",
            row(row(positions), self.button("Open…", self._choose_positions)),
            "A position file of Fiji or MIST, or a table with the columns file, y and x.",
        )
        fold.rows.add("Grid", grid, "Rows x columns.")
        fold.rows.add("Overlap (%)", overlap, "One number, or two for down and across.")
        fold.rows.add("Order", order, "The order of the tiles. A snake turns back at each end.")
        fold.rows.add(
            "Names",
            names,
            "A file name with its changing parts in braces: {C} for the channel, {Z} for the "
            "slice, {T} for the time point, {tile}, {row}, {column} or {well}.",
        )
        self.body.add(None, fold)
        self.body.add("Channel", channel, "The name or index of the channel to register on.")
        self.body.add("", register, "Find the exact positions from the overlaps.")
        self.body.add("", each_time, "For a stage that does not return to the same places.")
        self.body.add("", light, "Remove the shading, and the steps between tiles.")
        self.body.add(
            "Seams",
            seams,
            "Blend fades from tile to tile. Cut takes each pixel from one tile, which keeps the "
            "grey levels true for phase thresholds.",
        )
        self.expose(tiles, positions, grid, overlap, order, register, channel, light, seams)
        self.expose(names, well, each_time)
        for field in (tiles, positions, grid, overlap, order, names, well):
            field.changed.connect(self._on_layout_edited)

    def __call__(self, **values: Any) -> Any:
        """Set the fields that are named, stitch, and return the mosaic's first layer."""
        self._is_setting = True
        try:
            return super().__call__(**values)
        finally:
            self._is_setting = False

    def preview(self) -> None:
        """Show the tiles at their given places."""
        settings = self._settings()

        def work() -> _ShownMosaic:
            wells, stitcher = _opened(*settings)
            mosaic = Mosaic(stitcher.placement(None), group=stitcher.group.name)
            return _ShownMosaic(settings, wells, stitcher, mosaic)

        self._compute(work, "The tiles are not registered yet: press Stitch.")

    def apply(self) -> None:
        """Stitch, starting from the layout and from any outlines that were dragged."""
        settings, channel = self._settings(), self["channel"].value or None
        register, options = self["register"].value, self._options()
        shown = self._shown if self._shown and self._shown.settings == settings else None
        dragged = self._dragged()[0] if shown and self._dragged()[1] else None

        def work() -> _ShownMosaic:
            # Without registration, a stated overlap must be kept exactly.
            reuse = shown and (register or dragged is not None)
            wells, opened = (
                shown[1:3] if shown and reuse else _opened(*settings, exact=not register)
            )
            opened.tiles.check()
            layout = opened.layout if dragged is None else opened.layout._replace(positions=dragged)
            stitcher = Stitcher(
                opened.group, Matcher(opened.tiles, channel, opened.matcher.depths), layout
            )
            # A change of the light or the seams keeps what the user has corrected by hand.
            same = dragged is None and stitcher.matcher.channel == opened.matcher.channel
            earlier = shown.registration if shown and same else None
            found = (earlier or stitcher.register()) if register else None
            return _ShownMosaic(
                settings, wells, stitcher, stitcher.mosaic(found, *options), found, True
            )

        self._compute(work)

    def solve_again(self) -> None:
        """Register the tiles whose outlines were dragged, and solve all positions anew."""
        shown, (positions, moved), options = self._current(), self._dragged(), self._options()
        if not moved:
            raise ValueError("First drag the outline of a tile to where that tile belongs.")

        def work() -> _ShownMosaic:
            found = register_again(shown.stitcher.matcher, shown.registration, positions, moved)
            return shown._replace(mosaic=shown.stitcher.mosaic(found, *options), registration=found)

        self._compute(work)

    def _settings(self) -> tuple[Any, ...]:
        tiles, positions, *grid = (
            self[name].value or None for name in ("tiles", "positions", "grid", "overlap", "order")
        )
        if tiles is None:
            raise ValueError(self.hint)
        return tiles, positions, Hints.parse(*grid), self["names"].value or None, self["well"].value

    def _options(self) -> tuple[bool, Seams, bool]:
        return self["illumination"].value, self["seams"].value, self["each_time"].value

    def _current(self) -> _ShownMosaic:
        if self._shown is None:
            raise ValueError(self.hint)
        return self._shown

    def _dragged(self) -> tuple[Array, list[int]]:
        """The positions that the outlines show, and the tiles that were moved."""
        mosaic = self._current().mosaic
        moves = {} if self.outlines is None else outlines.drags(self.outlines, mosaic)
        positions = mosaic.positions.astype(float)
        for tile, move in moves.items():
            positions[tile] += move
        return positions, list(moves)

    def _compute(self, work: Callable[[], _ShownMosaic], message: str = "") -> None:
        def with_layers() -> tuple[_ShownMosaic, list[LayerData]]:
            with listening() as job:
                shown = work()
            shown = shown._replace(said=job.said())
            return shown, layers_of(shown.image(), slow=True)

        self.run(with_layers, lambda result: self._show(result[0], result[1], message))

    def _show(self, shown: _ShownMosaic, prepared: list[LayerData], message: str) -> str:
        earlier = self._shown
        well = shown.mosaic.group or None
        shown = shown._replace(settings=(*shown.settings[:-1], well))
        is_new = earlier is None or (earlier.settings[0], earlier.settings[-1]) != (
            shown.settings[0],
            well,
        )
        keeps_earlier = is_new and earlier is not None and earlier.is_stitched
        self._remove_outlines()
        layers = put_layers(self.viewer, prepared, replacing=[] if keeps_earlier else self._layers)
        self._shown, self._layers, self.result = shown, layers, layers[0]
        with self["well"].changed.blocked():
            self["well"].reset_choices()
            if well:
                self["well"].value = well
        self.outlines = outlines.add_outlines(
            self.viewer, layers[0], shown.mosaic, shown.registration
        )
        self.workspace.document_of(layers[0]).own(self.outlines)  # so that they follow its scale
        self.listen(self.outlines.events.highlight, self._on_selection)
        if is_new:
            self.viewer.reset_view()
            if image_of(layers[0]).pixel_size:
                self.viewer.canvas.overlays.scale_bar.visible = True
        self._refresh()
        return message

    def _hide_outlines(self) -> None:
        """In another widget they would cover the preview, and panning would drag a tile."""
        if self.outlines is not None:
            self.outlines.visible = False
            if self._layers and self.viewer.layers.selection.active is self.outlines:
                self.viewer.layers.selection.active = self._layers[0]

    def _show_outlines(self) -> None:
        if self.outlines is not None and not self.outlines.visible:
            self.outlines.visible = True
            self.viewer.layers.selection.active = self.outlines
            self.outlines.mode = "select"

    def _remove_outlines(self) -> None:
        shapes, self.outlines = self.outlines, None
        self.stop_listening(self._on_selection)
        if shapes is not None and shapes in self.viewer.layers:
            self.viewer.layers.remove(shapes)

    def _refresh(self) -> None:
        shown = self._shown
        has_fits = bool(shown and shown.registration) and self.outlines is not None
        self.solve_button.setEnabled(has_fits)
        for button in (self.save_button, self.export_button):
            button.setEnabled(bool(shown and shown.is_stitched))
        self.body.show_row(self.legend, has_fits)
        self.body.show_row(self.layout_text, shown is not None)
        self.body.show_row(self["channel"], bool(shown and shown.mosaic.tiles.channel_count > 1))
        self.body.show_row(self["well"], bool(shown and shown.wells))
        self.body.show_row(self["each_time"], bool(shown and shown.mosaic.tiles.length("T") > 1))
        if shown:
            source = shown.stitcher.layout.source
            self.layout_text.setText(f"{len(shown.mosaic.tiles):,} tiles, from {source}")
        self._on_selection()

    def _on_selection(self, _event: Any = None) -> None:
        words = "" if self.outlines is None else outlines.selected_in_words(self.outlines)
        self.selected.setText(words)

    def _on_layout_edited(self) -> None:
        if self._is_setting or not self["tiles"].value:
            return
        if self.worker.busy:  # it works on the earlier values
            self.cancel("")
            self._waiting = [self.preview]
            return
        with self.reporting():
            self.preview()

    def _on_failure(self, error: BaseException) -> None:
        super()._on_failure(error)
        if isinstance(error, ValueError) and re.search("layout|names=", str(error)):
            self.layout_options.toggle.setChecked(True)

    def _on_layer_removed(self, event: Any) -> None:
        super()._on_layer_removed(event)
        self._layers = [layer for layer in self._layers if layer is not event.value]
        if event.value is self.outlines:
            self.outlines = None
            self.stop_listening(self._on_selection)
            self._refresh()

    def _choose_folder(self) -> None:
        if folder := ask_for_folder(self, "Choose the folder of tiles"):
            with self["positions"].changed.blocked():
                self["positions"].value = ""  # they were those of other tiles
            self["tiles"].value = str(folder)

    def _choose_positions(self) -> None:
        if path := ask_to_open(self, "Open a position file", _POSITION_FILES):
            self["positions"].value = str(path)

    def _save(self) -> None:
        image = self._current().image()
        self._write("Save the mosaic", image.name, _IMAGE_FILES, partial(write, image))

    def _export(self) -> None:
        export = partial(export_positions, self._current().mosaic)
        kinds = "Fiji (*.txt);;Table (*.csv)"
        self._write("Export the positions", "TileConfiguration.registered.txt", kinds, export)

    def _write(self, title: str, name: str, kinds: str, save: Callable[..., None]) -> None:
        if self._dragged()[1]:
            raise ValueError("An outline has been moved: press Solve again or Stitch first.")
        tiles = self._current().stitcher.group.paths
        if path := ask_to_save(self, title, proposed_path(tiles[0], name), kinds):
            check_apart(tiles, path)
            work = partial(save, path, overwrite=True)
            self.run(work, lambda _: f"Saved {path.name}.", saving=path.name)

    def _shut_down(self) -> None:
        self._remove_outlines()
        self._shown, self._layers = None, []
        super()._shut_down()


def _text(name: str, placeholder: str) -> TextEditor:
    field = TextEditor()
    field.name = name
    field.field.native.setPlaceholderText(placeholder)
    return field


def _opened(
    tiles: Any,
    positions: Any,
    hints: Hints,
    names: str | None,
    well: str | None,
    *,
    exact: bool = False,
) -> tuple[list[str], Stitcher]:
    """The names of all wells, and the tiles of `well`, or else of the first."""
    groups = find_groups(tiles, positions, hints, names=names)
    chosen = next((group for group in groups if group.name == well), groups[0])
    wells = [group.name for group in groups if group.name]
    return wells, Stitcher.open(chosen, hints, exact=exact, preview=True)
