"""The Batch widget: a recipe on many files."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, ClassVar

from magicgui.widgets import CheckBox, ComboBox, LineEdit
from napari import Viewer
from napari.layers import Layer
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QFileDialog, QListWidget, QPushButton

from napari_microprep.engine.execution import cluster
from napari_microprep.engine.execution.job import Cancelled, current_job, explain, warn
from napari_microprep.io.listing import find_files
from napari_microprep.io.reading import SUFFIXES, is_image_path
from napari_microprep.report.writing import Report
from napari_microprep.viewer.base.controls import (
    Fold,
    ask_for_folder,
    ask_to_open,
    ask_to_save,
    keep_narrow,
    proposed_path,
    row,
    set_tooltip,
    text_label,
)
from napari_microprep.viewer.base.layer_choice import LayerChoice
from napari_microprep.viewer.base.panel import Panel
from napari_microprep.viewer.base.worker import Debouncer, Worker
from napari_microprep.viewer.layers import events, results
from napari_microprep.viewer.widgets.batch_preview import BatchPreview
from napari_microprep.viewer.widgets.recipe import RECIPE_FILES
from napari_microprep.workflow.batch import backgrounds
from napari_microprep.workflow.batch.groups import sort_into_groups
from napari_microprep.workflow.batch.plan import ALL_SERIES, Item
from napari_microprep.workflow.batch.running import FORMATS, Batch
from napari_microprep.workflow.batch.tables import REPORT, SUMMARY
from napari_microprep.workflow.image_parts import image_parts, without_parts
from napari_microprep.workflow.recipe import Recipe

_BACKGROUNDS = [
    ("As in the recipe", "recipe"),
    ("One for all: from the batch", "stack"),
    ("One for all: mean of each", "mean"),
    ("One for all: a saved one…", "file"),
    ("One per image", "each"),
]
_FORMATS = list(zip(("TIFF", "OME-TIFF", "OME-Zarr", "PNG"), FORMATS, strict=True))


class BatchWidget(Panel):
    """Images, a recipe and an output folder; each image's status appears as it finishes."""

    needs_input: ClassVar[bool] = False
    hint: ClassVar[str] = "Choose the images, a recipe and a folder for the results, then Run."

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer)
        self.batch: Batch | None = None
        self._chosen_files: list[str] = []
        self._paths: list[Path] = []
        self._proposed = ""
        self._background_file: Path | None = None
        self._lister = Worker(self)
        self._lister.failed.connect(self.show_error)
        self._typing = Debouncer(self, self._on_typed)
        self.source = _text_field("source", "A folder, or a pattern: fields/*.tif")
        self.images = QListWidget()
        self.images.setFixedHeight(96)
        self.images.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.preview = BatchPreview(self)
        self.recipe_layer = LayerChoice(
            self, _has_recipe, nothing="From a file", name="recipe_layer"
        )
        self.recipe_file = _text_field("recipe_file", "A .yaml file, or a saved result")
        self.steps, self.own_parts = text_label(), text_label()
        self.general = CheckBox(name="general", text="Leave them out, or estimate again")
        self.background = _choice("background", _BACKGROUNDS)
        self.dark = _text_field("dark", "Empty: as in the recipe")
        self.group = _text_field("group", "A part of the names, such as _w?")
        self.folder = _text_field("folder", "A folder for the results")
        self.format = _choice("format", _FORMATS)
        self.all_series = CheckBox(name="all_series", text="Take every image of each file")
        self.overwrite = CheckBox(name="overwrite", text="Replace files that no batch made")
        self.scheduler = _text_field("scheduler", "Empty for this computer")
        self.run_button = self.button("Run", self.apply, "Only what is missing or changed is done.")
        self.report_button = self.button(
            "Report…", self._write_report, "Measure the images, and save all as one HTML file."
        )
        self.browse: dict[str, QPushButton] = {
            "folder": self.button("Folder…", self._choose_folder),
            "files": self.button("Files…", self._choose_files),
            "recipe": self.button("Open…", self._choose_recipe),
            "output": self.button("Folder…", self._choose_output),
        }
        self._arrange()
        self._connect()
        self._follow_results()

    def _arrange(self) -> None:
        more = Fold()
        tip = "What the camera records without light: a number, or the file of a dark frame."
        more.rows.add("Camera offset", self.dark, tip)
        tip = (
            "Images whose names agree in this part, such as those of one channel, share a "
            "background and are pooled in the summary. ? stands for any one character."
        )
        more.rows.add("Group by", self.group, tip)
        more.rows.add("Series", self.all_series, "For files with several positions or wells.")
        more.rows.add("Overwrite", self.overwrite)
        tip = "The address of a dask scheduler, as tcp://HOST:8786."
        more.rows.add("Cluster", self.scheduler, tip)
        self.body.add("Images", self.source, "Files that are not images are skipped.")
        self.body.add("", row(self.browse["folder"], self.browse["files"]))
        self.body.add(None, self.images)
        self.body.add(None, self.preview)
        self.body.add("Recipe", self.recipe_layer, "The steps of an open image, or a recipe file.")
        self._file_row = row(row(self.recipe_file), self.browse["recipe"])
        self.body.add("", self._file_row)
        for part in (self.steps, self.own_parts, self.general):
            self.body.add("", part)
        tip = "Any choice but the first corrects the illumination, even if the recipe does not."
        self.body.add("Background", self.background, tip)
        self.body.add("Results", row(row(self.folder), self.browse["output"]))
        self.body.add("Format", self.format)
        self.body.add(None, more)
        self.actions_area.add(None, row(self.run_button, self.report_button))
        self.expose(self.source, self.recipe_layer, self.recipe_file, self.general)
        self.expose(self.background, self.dark, self.group, self.folder, self.format)
        self.expose(self.all_series, self.overwrite, self.scheduler)

    def _connect(self) -> None:
        self.source.changed.connect(self._on_other_source)
        for field in (self.source, self.recipe_file, self.dark, self.group):
            field.changed.connect(lambda: self._typing.start(300))
        self.recipe_file.changed.connect(lambda: self.recipe_layer.choose(None))
        self.images.currentRowChanged.connect(lambda _: self._show_selected())
        for field in (self.recipe_layer, self.general, self.background):
            field.changed.connect(self._show_selected)
        self.background.native.activated.connect(lambda _: self._ask_for_background())
        self.listen(events.changed, self._follow_results)
        self.worker.progressed.connect(lambda *_: self._show_statuses())
        self.worker.idle.connect(self._show_statuses)

    def _follow_results(self, _event: object = None) -> None:
        self.recipe_layer.refresh()
        if not self.recipe_file.value and self.recipe_layer.layer is None:
            self.recipe_layer.box.setCurrentIndex(min(self.recipe_layer.box.count() - 1, 1))
        self._show_selected()

    def _on_other_source(self) -> None:
        self._chosen_files = []
        if not self.worker.busy:
            self.batch = None

    def _on_typed(self) -> None:
        self._list_images()
        self._show_selected()

    def apply(self) -> None:
        if not self._sources():
            raise ValueError("Choose the images first.")
        if not self.folder.value.strip():
            raise ValueError("Choose a folder for the results.")
        batch = self.batch = self._as_batch()
        address = self.scheduler.value.strip()

        def work() -> None:
            with _connected(address):
                batch.run()
            for problem in batch.problems:
                warn(problem)

        def finish(_: None) -> str:
            self.result = batch.folder
            tables = [name for name in (SUMMARY, REPORT) if (batch.folder / name).exists()]
            return f"Finished: {batch.summary()}. See {' and '.join(tables)} in the results folder."

        self.run(work, finish, saving="The batch")

    def _write_report(self) -> None:
        if not self._sources():
            raise ValueError("Choose the images first.")
        batch, address = self._as_batch(), self.scheduler.value.strip()
        report = Report(batch.recipe, batch.sources, **self._options())
        beside = batch.folder / REPORT if batch.folder.name and batch.folder.is_dir() else None
        start = proposed_path(beside or next(iter(self._paths), None), "report.html")
        if (path := ask_to_save(self, "Save the report", start, "HTML (*.html)")) is None:
            return

        def work() -> None:
            with _connected(address):
                report.write(path, overwrite=True)
            if failures := report.failures():
                warn(f"The report lists the files that failed ({len(failures)}): {failures[0]}")

        self.batch = None  # a stopped report has nothing to go on from
        self.run(work, lambda _: f"Saved {path.name}: open it in a browser.", saving=path.name)

    def _as_batch(self) -> Batch:
        recipe = self._recipe()
        if self.general.value:
            recipe = Recipe(without_parts(recipe.entries, image_parts(recipe.entries)))
        return Batch(
            recipe,
            self._sources(),
            Path(self.folder.value.strip()).expanduser(),
            self.format.value,
            overwrite=self.overwrite.value,
            **self._options(),
        )

    def _options(self) -> dict[str, Any]:
        return {
            "background": self._background(),
            "series": ALL_SERIES if self.all_series.value else None,
            "group": self.group.value.strip(),
            "dark": self.dark.value.strip(),
        }

    def show_error(self, error: BaseException) -> None:
        if isinstance(error, Cancelled) and self.batch is not None:
            self.status.say(f"Stopped: {self.batch.summary()}. Press Run to continue.")
        else:
            super().show_error(error)

    def _sources(self) -> list[str]:
        return self._chosen_files or list(filter(None, [self.source.value.strip()]))

    def _recipe(self) -> Recipe:
        if document := results.document_of(self.recipe_layer.layer):
            return document.recipe()
        if self.recipe_file.value.strip():
            return Recipe.load(self.recipe_file.value.strip())
        if self._background() is None:
            raise ValueError(
                "Open a recipe, or Apply some steps to one image and choose its layer."
            )
        return Recipe()

    def _background(self) -> str | Path | None:
        choice = self.background.value
        return {"recipe": None, "file": self._background_file}.get(choice, choice)

    def _list_images(self) -> None:
        sources = self._sources()

        def show(paths: list[Path]) -> None:
            if paths != self._paths:
                self._paths = paths
                self.images.clear()
                self.images.addItems([path.name for path in paths])
                self.images.setCurrentRow(0)
                self._show_statuses()
                if paths and self.folder.value == self._proposed:  # never one that the user chose
                    self._proposed = str(paths[0].parent / "processed")
                    self.folder.value = self._proposed
            if sources and not self.worker.busy and self.batch is None:
                self.status.say(f"{len(paths)} images." if paths else "There are no images there.")

        self._lister.start(lambda: list(filter(is_image_path, find_files(sources))), show)

    def _show_selected(self) -> None:
        index = self.images.currentRow()
        path = self._paths[index] if 0 <= index < len(self._paths) else None
        recipe, parts, fellows = Recipe(), [], self._paths
        sharing: backgrounds.Sharing = "each"
        try:
            batch, parts = self._as_batch(), image_parts(self._recipe().entries)
            recipe, sharing = batch.steps, batch.sharing
            groups = sort_into_groups([Item(each) for each in self._paths], batch.group).values()
        except (ValueError, OSError) as error:
            given = self.recipe_file.value or self.recipe_layer.layer is not None
            self.steps.setText(explain(error) if given else "No recipe yet.")
        else:
            enabled = [entry.declaration for entry in recipe.entries if entry.enabled]
            self.steps.setText(results.in_short(enabled) or "No steps.")
            paths = ([item.source for item in group] for group in groups)
            fellows = next((group for group in paths if path in group), fellows)
        self.own_parts.setText("\n".join(["Made for one image:", *map("• {}".format, parts)]))
        self.body.show_row(self._file_row, self.recipe_layer.layer is None)
        for field in (self.own_parts, self.general):
            self.body.show_row(field, bool(parts))
        self.preview.show_file(path, recipe, sharing, fellows)

    def _show_statuses(self) -> None:
        by_file = defaultdict(list)
        for item in self.batch.items if self.batch else ():
            by_file[item.source].append(item)
        for index, path in enumerate(self._paths):
            items, entry = by_file[path], self.images.item(index)
            statuses = ", ".join(sorted({item.status for item in items} - {"waiting"}))
            statuses += ", with a warning" * any(
                item.finished and item.said.warnings for item in items
            )
            text = f"{path.name} – {statuses}" if statuses else path.name
            if entry.text() != text:
                entry.setText(text)
                notes = (note for item in items for note in (item.error, str(item.said)) if note)
                set_tooltip(entry, "; ".join(dict.fromkeys(notes)))

    def _choose_folder(self) -> None:
        if folder := ask_for_folder(self, "A folder of images"):
            self._use_sources([], str(folder))

    def _choose_files(self) -> None:
        patterns = " ".join(f"*{suffix}" for suffix in SUFFIXES)
        names, _ = QFileDialog.getOpenFileNames(self.native, "Images", "", f"Images ({patterns})")
        if names:
            self._use_sources(names, f"{len(names)} files")

    def _use_sources(self, files: list[str], text: str) -> None:
        self.source.value = text
        self._chosen_files = files
        self._list_images()

    def _choose_recipe(self) -> None:
        if path := ask_to_open(self, "Open a recipe", RECIPE_FILES):
            Recipe.load(path)
            self.recipe_file.value = str(path)
            self._show_selected()

    def _choose_output(self) -> None:
        if folder := ask_for_folder(self, "A folder for the results", self.folder.value):
            self.folder.value = str(folder)

    def _ask_for_background(self) -> None:
        if self.background.value == "file":
            kinds = "Backgrounds and blank fields (*.background *.tif *.tiff *.png)"
            self._background_file = ask_to_open(self, "Open a background", kinds)
            if self._background_file is None:
                self.background.value = "recipe"
            self._show_selected()


@contextmanager
def _connected(address: str) -> Iterator[None]:
    """The active job runs on the cluster at `address`, if there is one."""
    with ExitStack() as stack:
        if address and (job := current_job()):
            job.client = stack.enter_context(cluster.connect(address))
        yield


def _has_recipe(layer: Layer) -> bool:
    document = results.document_of(layer)
    return document is not None and bool(document.entries)


def _text_field(name: str, placeholder: str) -> LineEdit:
    field = LineEdit(name=name)
    field.native.setPlaceholderText(placeholder)
    return field


def _choice(name: str, choices: list[tuple[str, str]]) -> ComboBox:
    field = ComboBox(name=name, choices=choices)
    keep_narrow(field.native)
    return field
