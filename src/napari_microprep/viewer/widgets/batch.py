"""The Batch widget: a recipe on many files."""

from __future__ import annotations

from contextlib import ExitStack
from pathlib import Path
from typing import ClassVar

from napari import Viewer
from napari.layers import Layer
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QCheckBox, QFileDialog, QLineEdit, QListWidget, QPushButton

from napari_microprep.engine.execution import cluster
from napari_microprep.engine.execution.job import Cancelled, current_job
from napari_microprep.io.listing import find_files
from napari_microprep.io.reading import SUFFIXES, is_image_path
from napari_microprep.viewer.base.controls import (
    Fold,
    ask_for_folder,
    ask_to_open,
    combo_box,
    row,
    set_tooltip,
    text_label,
)
from napari_microprep.viewer.base.layer_choice import LayerChoice
from napari_microprep.viewer.base.panel import Panel
from napari_microprep.viewer.base.worker import Worker
from napari_microprep.viewer.layers import results
from napari_microprep.viewer.widgets.batch_preview import BatchPreview
from napari_microprep.viewer.widgets.recipe import RECIPE_FILES
from napari_microprep.workflow.batch import backgrounds
from napari_microprep.workflow.batch.running import FORMATS, REPORT, Batch
from napari_microprep.workflow.recipe import Recipe

_BACKGROUNDS = {
    "As in the recipe": None,
    "One for all: from the batch": "stack",
    "One for all: mean of each": "mean",
    "One for all: a saved one…": "file",
    "One per image": "each",
}
_FORMAT_NAMES = ("TIFF", "OME-TIFF", "OME-Zarr", "PNG")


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
        self._recipe_file: Path | None = None
        self._background_file: Path | None = None
        self._lister = Worker(self)
        self._lister.failed.connect(self.show_error)
        self.source = _path_field("A folder, or a pattern: fields/*.tif")
        self.source.editingFinished.connect(self._list_images)
        self.source.textEdited.connect(lambda _: self._chosen_files.clear())
        self.images = QListWidget()
        self.images.setFixedHeight(96)
        self.images.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.images.currentRowChanged.connect(lambda _: self._show_selected())
        self.preview = BatchPreview(self)
        self.recipe_layer = LayerChoice(self, _has_recipe, nothing="From a file")
        self.recipe_layer.changed.connect(self._show_selected)
        self.listen(results.changed, self._follow_results)
        self.steps = text_label()
        self.background = combo_box(list(_BACKGROUNDS))
        self.background.activated.connect(lambda _: self._on_background())
        self.folder = _path_field("A folder for the results")
        self.format = combo_box(_FORMAT_NAMES)
        self.overwrite = QCheckBox("Replace files that no batch made")
        self.scheduler = _path_field("Empty for this computer")
        self.run_button = self.button("Run", self.apply, "Only what is missing or changed is done.")
        self.browse: dict[str, QPushButton] = {
            "folder": self.button("Folder…", self._choose_folder),
            "files": self.button("Files…", self._choose_files),
            "recipe": self.button("Open…", self._choose_recipe),
            "output": self.button("Folder…", self._choose_output),
        }
        self._arrange()
        self.worker.progressed.connect(lambda *_: self._show_statuses())
        self.worker.idle.connect(self._show_statuses)
        self._follow_results()

    def _follow_results(self) -> None:
        self.recipe_layer.refresh()
        if self._recipe_file is None and self.recipe_layer.layer is None:
            self.recipe_layer.box.setCurrentIndex(min(self.recipe_layer.box.count() - 1, 1))
        self._show_selected()

    def _arrange(self) -> None:
        more = Fold()
        more.rows.add("Overwrite", self.overwrite)
        more.rows.add(
            "Cluster", self.scheduler, "The address of a dask scheduler, as tcp://HOST:8786."
        )
        self.body.add("Images", self.source, "Files that are not images are skipped.")
        self.body.add("", row(self.browse["folder"], self.browse["files"]))
        self.body.add(None, self.images)
        self.body.add(None, self.preview)
        tip = "The steps behind a result layer, or a recipe file."
        self.body.add("Recipe", row(self.recipe_layer, self.browse["recipe"]), tip)
        self.body.add("", self.steps)
        tip = "Any choice but the first corrects the illumination, even if the recipe does not."
        self.body.add("Background", self.background, tip)
        self.body.add("Results", row(self.folder, self.browse["output"]))
        self.body.add("Format", self.format)
        self.body.add(None, more)
        self.actions_area.add(None, self.run_button)

    def apply(self) -> None:
        if not self._sources():
            raise ValueError("Choose the images first.")
        if not self.folder.text().strip():
            raise ValueError("Choose a folder for the results.")
        batch = self.batch = Batch(
            self._recipe(),
            self._sources(),
            Path(self.folder.text().strip()).expanduser(),
            FORMATS[self.format.currentIndex()],
            self._background(),
            self.overwrite.isChecked(),
        )
        address = self.scheduler.text().strip()

        def work() -> None:
            with ExitStack() as stack:
                if address and (job := current_job()):
                    job.client = stack.enter_context(cluster.connect(address))
                batch.run()

        self.run(
            work,
            lambda _: f"Finished: {batch.summary()}. See {REPORT} in the results folder.",
            saving="The batch",
        )

    def show_error(self, error: BaseException) -> None:
        if isinstance(error, Cancelled) and self.batch is not None:
            self.status.say(f"Stopped: {self.batch.summary()}. Run goes on from here.")
        else:
            super().show_error(error)

    def _sources(self) -> list[str]:
        return self._chosen_files or list(filter(None, [self.source.text().strip()]))

    def _recipe(self) -> Recipe:
        if document := results.document_of(self.recipe_layer.layer):
            return document.recipe()
        if self._recipe_file is not None:
            return Recipe.load(self._recipe_file)
        if self._background() is None:
            raise ValueError(
                "Open a recipe, or Apply some steps to one image and choose its layer."
            )
        return Recipe()

    def _background(self) -> str | Path | None:
        choice = list(_BACKGROUNDS.values())[self.background.currentIndex()]
        return self._background_file if choice == "file" else choice

    def _list_images(self) -> None:
        sources = self._sources()

        def show(paths: list[Path]) -> None:
            if paths != self._paths:
                self._paths, self.batch = paths, None
                self.images.clear()
                self.images.addItems([path.name for path in paths])
                self.images.setCurrentRow(0)
                if paths and self.folder.text() == self._proposed:  # never one that the user chose
                    self._proposed = str(paths[0].parent / "processed")
                    self.folder.setText(self._proposed)
            if sources and not self.worker.busy:
                self.status.say(f"{len(paths)} images." if paths else "There are no images there.")

        self._lister.start(lambda: list(filter(is_image_path, find_files(sources))), show)

    def _show_selected(self) -> None:
        index = self.images.currentRow()
        path = self._paths[index] if 0 <= index < len(self._paths) else None
        try:
            recipe, sharing = backgrounds.resolved(self._recipe(), self._background())
        except (ValueError, OSError) as error:
            recipe, sharing = Recipe(), "each"
            self.steps.setText("No recipe yet.")
            if self._recipe_file is not None:
                self.show_error(error)
        else:
            enabled = [entry.declaration for entry in recipe.entries if entry.enabled]
            self.steps.setText(results.in_short(enabled) or "No steps.")
        self.preview.show_file(path, recipe, sharing, self._paths)

    def _show_statuses(self) -> None:
        items = {item.source: item for item in self.batch.items} if self.batch else {}
        for index, path in enumerate(self._paths):
            item, entry = items.get(path), self.images.item(index)
            status = "" if item is None or item.status == "waiting" else f" – {item.status}"
            if entry.text() != path.name + status:
                entry.setText(path.name + status)
                set_tooltip(entry, item.error or "; ".join(item.messages) if item else "")

    def _choose_folder(self) -> None:
        if folder := ask_for_folder(self, "A folder of images"):
            self._use_sources([], str(folder))

    def _choose_files(self) -> None:
        patterns = " ".join(f"*{suffix}" for suffix in SUFFIXES)
        names, _ = QFileDialog.getOpenFileNames(self.native, "Images", "", f"Images ({patterns})")
        if names:
            self._use_sources(names, f"{len(names)} files")

    def _use_sources(self, files: list[str], text: str) -> None:
        self._chosen_files = files
        self.source.setText(text)
        self._list_images()

    def _choose_recipe(self) -> None:
        if path := ask_to_open(self, "Open a recipe", RECIPE_FILES):
            Recipe.load(path)
            self._recipe_file = path
            self.recipe_layer.rename_nothing(path.name)
            self.recipe_layer.choose(None)
            self._show_selected()

    def _choose_output(self) -> None:
        if folder := ask_for_folder(self, "A folder for the results", self.folder.text()):
            self.folder.setText(str(folder))

    def _on_background(self) -> None:
        if list(_BACKGROUNDS.values())[self.background.currentIndex()] == "file":
            kinds = "Backgrounds and blank fields (*.background *.tif *.tiff *.png)"
            self._background_file = ask_to_open(self, "Open a background", kinds)
            if self._background_file is None:
                self.background.setCurrentIndex(0)
        self._show_selected()


def _has_recipe(layer: Layer) -> bool:
    document = results.document_of(layer)
    return document is not None and bool(document.entries)


def _path_field(placeholder: str) -> QLineEdit:
    field = QLineEdit()
    field.setPlaceholderText(placeholder)
    return field
