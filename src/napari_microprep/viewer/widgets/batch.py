"""The Batch widget: a recipe on many files."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

from magicgui.widgets import CheckBox, ComboBox, LineEdit
from napari import Viewer
from napari.layers import Layer
from qtpy.QtWidgets import QFileDialog, QPushButton, QSizePolicy, QTabWidget

from napari_microprep.engine.execution import cluster
from napari_microprep.engine.execution.job import Cancelled, current_job, explain, warn
from napari_microprep.io.csv_tables import TABLE_FORMATS
from napari_microprep.io.reading import SUFFIXES
from napari_microprep.report.writing import Report
from napari_microprep.viewer.base.controls import (
    Fold,
    ask_for_folder,
    ask_to_open,
    ask_to_save,
    column,
    keep_narrow,
    proposed_path,
    row,
    text_label,
)
from napari_microprep.viewer.base.layer_choice import LayerChoice
from napari_microprep.viewer.base.panel import Panel
from napari_microprep.viewer.base.worker import Debouncer, Worker
from napari_microprep.viewer.layers import events, results
from napari_microprep.viewer.widgets.batch_images import FoundImages, ImageList, find_inputs
from napari_microprep.viewer.widgets.batch_preview import BatchPreview
from napari_microprep.viewer.widgets.batch_results import BatchResults
from napari_microprep.viewer.widgets.recipe import RECIPE_FILES
from napari_microprep.workflow.batch import backgrounds
from napari_microprep.workflow.batch.groups import sort_into_groups
from napari_microprep.workflow.batch.plan import ALL_SERIES
from napari_microprep.workflow.batch.running import FORMATS, Batch
from napari_microprep.workflow.batch.summary import compared
from napari_microprep.workflow.batch.tables import GROUPS, REPORT, SUMMARY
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
_TABLE_FORMATS = list(zip(("CSV", "Parquet"), TABLE_FORMATS, strict=True))
_LAST, _ALL, _NONE = "last result", "all results", "no images"


class BatchWidget(Panel):
    """Images, a recipe and an output folder; each image's status appears as it finishes."""

    needs_input: ClassVar[bool] = False
    hint: ClassVar[str] = "Choose the images, a recipe and a folder for the results, then Run."

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer)
        self.batch: Batch | None = None
        self._chosen_files: list[str] = []
        self._recipe_source: object = None
        self._result_names: list[str] = []
        self._proposed = ""
        self._background_file: Path | None = None
        self._lister = Worker(self)
        self._lister.failed.connect(self.show_error)
        self._typing = Debouncer(self, self._on_typed)
        self.source = _text_field("source", "A folder, or a pattern: fields/*.tif")
        self.sets = CheckBox(name="sets", text="Join the files of each image")
        self.names = _text_field("names", "Such as {well}_s{field}_w{C}.tif")
        self.images, self.figures, self.tabs = ImageList(), BatchResults(), QTabWidget()
        self.preview = BatchPreview(self)
        self._followed = 0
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
        self.save = _choice("save", self._saveable)
        self.tables = _choice("tables", _TABLE_FORMATS)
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
        tip = "What the parts of the names stand for, if that cannot be told. It joins the files."
        more.rows.add("Names", self.names, tip)
        more.rows.add("Tables", self.tables, "Parquet is for millions of objects, in Python or R.")
        more.rows.add("Series", self.all_series, "A recipe that measures always does.")
        more.rows.add("Overwrite", self.overwrite)
        tip = "The address of a dask scheduler, as tcp://HOST:8786."
        more.rows.add("Cluster", self.scheduler, tip)
        self.body.add("Images", self.source, "Files that are not images are skipped.")
        self.body.add("", row(self.browse["folder"], self.browse["files"]))
        tip = "For channels, slices or time points that were saved as files of their own."
        self.body.add("", self.sets, tip)
        self.tabs.addTab(column(self.images, self.preview), "Images")
        self.tabs.addTab(self.figures, "Figures")
        self.tabs.setTabEnabled(1, False)
        self.tabs.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Expanding)
        self.body.add(None, self.tabs)
        self.body.add("Recipe", self.recipe_layer, "The steps of an open image, or a recipe file.")
        self._file_row = row(row(self.recipe_file), self.browse["recipe"])
        self.body.add("", self._file_row)
        for part in (self.steps, self.own_parts, self.general):
            self.body.add("", part)
        tip = "Any choice but the first corrects the illumination, even if the recipe does not."
        self.body.add("Background", self.background, tip)
        self.body.add("Results", row(row(self.folder), self.browse["output"]))
        self.body.add("Save", row(row(self.save), row(self.format)), "Tables are always saved.")
        self.body.add(None, more)
        self.actions_area.add(None, row(self.run_button, self.report_button))
        self.expose(self.source, self.recipe_layer, self.recipe_file, self.general)
        self.expose(self.background, self.dark, self.group, self.folder, self.format)
        self.expose(self.all_series, self.overwrite, self.scheduler)
        self.expose(self.sets, self.names, self.save, self.tables)

    def _connect(self) -> None:
        self.source.changed.connect(self._on_other_source)
        self.sets.changed.connect(self._forget_batch)
        for field in (self.source, self.sets, self.names, self.recipe_file, self.dark, self.group):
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
        """Take the newest result's recipe, until the user chooses another."""
        self.recipe_layer.refresh()
        chosen = self.recipe_layer.layer
        if not self.recipe_file.value and (chosen is None or id(chosen) == self._followed):
            self.recipe_layer.box.setCurrentIndex(min(self.recipe_layer.box.count() - 1, 1))
            self._followed = id(self.recipe_layer.layer)
        self._show_selected()

    def _on_other_source(self) -> None:
        self._chosen_files = []
        self._forget_batch()

    def _forget_batch(self) -> None:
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
            self.figures.show_fields(batch.fields)
            self.tabs.setTabEnabled(1, has_figures := self.figures.figure.count() > 0)
            self.tabs.setCurrentIndex(int(has_figures))
            main = GROUPS if compared(batch.fields) else SUMMARY
            tables = [main] * has_figures + [REPORT]
            advice = f"See {' and '.join(tables)} in the results folder."
            if all(entry.is_step for entry in batch.recipe.entries):
                advice = f"The recipe measures nothing, so it only saved images. {advice}"
            return f"Finished: {batch.summary()}. {advice}"

        self.run(work, finish, saving="The batch")

    def _write_report(self) -> None:
        if not self._sources():
            raise ValueError("Choose the images first.")
        batch, address = self._as_batch(), self.scheduler.value.strip()
        report = Report(batch.recipe, batch.sources, **self._options())
        beside = batch.folder / REPORT if batch.folder.name and batch.folder.is_dir() else None
        start = proposed_path(
            beside or next((i.source for i in self.images.inputs), None), "report.html"
        )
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
            recipe.entries = without_parts(recipe.entries, image_parts(recipe.entries))
        wishes = {_LAST: None, _ALL: recipe.names, _NONE: []}
        return Batch(
            recipe,
            self._sources(),
            Path(self.folder.value.strip()).expanduser(),
            self.format.value,
            save=wishes.get(self.save.value, [self.save.value]),
            table_format=self.tables.value,
            overwrite=self.overwrite.value,
            **self._options(),
        )

    def _options(self) -> dict[str, Any]:
        return {
            "background": self._background(),
            "series": ALL_SERIES if self.all_series.value else None,
            "group": self.group.value.strip(),
            "dark": self.dark.value.strip(),
            "sets": self.sets.value,
            "names": self.names.value.strip() or None,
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

    def _saveable(self, _field: object = None) -> list[tuple[str, str]]:
        names = self._result_names
        words = [_LAST, *names, *[_ALL] * (len(names) > 1), _NONE]
        return [(each if each in names else each.capitalize(), each) for each in words]

    def _list_images(self) -> None:
        def show(found: FoundImages) -> None:
            self.images.show_inputs(found.items)
            self._show_statuses()
            if found.items and self.folder.value == self._proposed:  # never one that the user chose
                self._proposed = str(_folder_for(Path(sources[0]), found.items[0].source))
                self.folder.value = self._proposed
            if found.summary and not self.worker.busy and self.batch is None:
                self.status.say(found.summary)

        sources, names = self._sources(), self.names.value.strip() or None
        sets = bool(self.sets.value or names)
        self._lister.start(partial(find_inputs, sources, sets=sets, names=names), show)

    def _show_selected(self) -> None:
        self._follow_source()
        chosen, fellows = self.images.chosen, self.images.inputs
        recipe, parts = Recipe(), []
        sharing: backgrounds.Sharing = "each"
        try:
            batch, parts = self._as_batch(), image_parts(self._recipe().entries)
            recipe, sharing = batch.steps, batch.sharing
            groups = sort_into_groups(list(map(replace, fellows)), batch.group).values()
        except (ValueError, OSError) as error:
            given = self.recipe_file.value or self.recipe_layer.layer is not None
            self.steps.setText(explain(error) if given else "No recipe yet.")
        else:
            enabled = [entry.declaration for entry in recipe.entries if entry.enabled]
            self.steps.setText(results.in_short(enabled) or "No steps.")
            own = (g for g in groups if chosen and any(i.source == chosen.source for i in g))
            fellows = next(own, fellows)
        if recipe.names != self._result_names:
            self._result_names = recipe.names
            self.save.reset_choices()
        self.own_parts.setText("\n".join(["Made for one image:", *map("• {}".format, parts)]))
        self.body.show_row(self._file_row, self.recipe_layer.layer is None)
        for field in (self.own_parts, self.general):
            self.body.show_row(field, bool(parts))
        self.preview.show_item(chosen, recipe, sharing, fellows)

    def _follow_source(self) -> None:
        """Steps that were made on one set of a folder are meant for its other sets."""
        document = results.document_of(self.recipe_layer.layer)
        if document is None or document.source is self._recipe_source:
            return
        source = self._recipe_source = document.source
        if len(source.files) > 1 and source.series is not None and source.path is not None:
            self.sets.value, self.names.value = True, source.names or ""
            self.source.value = self.source.value or str(source.path)

    def _show_statuses(self) -> None:
        self.images.show_statuses(self.batch.items if self.batch else ())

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


def _folder_for(source: Path, first_file: Path) -> Path:
    """Among the subfolders of a set, the results would be taken for more of its files."""
    source = source.expanduser().absolute()
    if source in first_file.parent.parents:
        return source.with_name(f"{source.name} processed")
    return first_file.parent / "processed"


def _has_recipe(layer: Layer) -> bool:
    document = results.document_of(layer)
    return document is not None and bool(document.entries)


def _text_field(name: str, placeholder: str) -> LineEdit:
    field = LineEdit(name=name)
    field.native.setPlaceholderText(placeholder)
    return field


def _choice(name: str, choices: Any) -> ComboBox:
    field = ComboBox(name=name, choices=choices)
    keep_narrow(field.native)
    return field
