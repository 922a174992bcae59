"""The Recipe widget: the document's chain of steps, to undo, edit, save and open."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

from napari import Viewer
from qtpy.QtCore import QSignalBlocker, Qt
from qtpy.QtWidgets import QApplication, QListWidget, QListWidgetItem, QSizePolicy

from napari_microprep.engine.execution.job import Messages
from napari_microprep.engine.steps.declaration import Declaration
from napari_microprep.engine.steps.parameters import Files
from napari_microprep.engine.steps.step import Step
from napari_microprep.io.storage import scratch
from napari_microprep.viewer.base import panel
from napari_microprep.viewer.base.controls import (
    Fold,
    ask_for_folder,
    ask_to_open,
    ask_to_save,
    proposed_path,
    row,
    set_tooltip,
    text_label,
)
from napari_microprep.viewer.base.panel import Panel
from napari_microprep.viewer.base.saving import save_button
from napari_microprep.viewer.editors.words import describe, label_of
from napari_microprep.viewer.layers import results
from napari_microprep.viewer.layers.convert import put_layers
from napari_microprep.viewer.layers.document_layers import DocumentLayers
from napari_microprep.viewer.layers.live_preview import LivePreview
from napari_microprep.viewer.reader import read_layers
from napari_microprep.viewer.widgets.recipe_step import StepEditor
from napari_microprep.workflow import wiring
from napari_microprep.workflow.document import Document
from napari_microprep.workflow.history import History
from napari_microprep.workflow.image_parts import image_parts, without_parts
from napari_microprep.workflow.recipe import Recipe, keeper
from napari_microprep.workflow.script import as_python, is_self_contained

RECIPE_FILES = "Recipes, or images made with one (*.yaml *.yml *.tif *.tiff);;All files (*)"
_PENDING = "The recipe has changed. Apply computes it at full resolution."


class RecipeWidget(Panel):
    """Each edit changes the document at once. The preview shows it until it is computed.

    A small image is computed again unasked, except while parameters are being changed.
    """

    applies_changes: ClassVar[bool] = False
    hint: ClassVar[str] = "Each Apply in another widget adds a step here. Or open a saved recipe."

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer)
        self._previewed: DocumentLayers | None = None
        self.list = QListWidget()
        self.list.setMinimumHeight(132)
        self.list.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Expanding)
        self.messages, self._said = text_label(), Fold()
        self.list.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.list.currentRowChanged.connect(lambda _: self._show_step())
        self.list.itemChanged.connect(self._on_ticked)
        self.editor = StepEditor(self)
        self.editor.edited.connect(self._on_step_edited)
        self.buttons = {text: self.button(text, *rest) for text, rest in self._actions().items()}
        self.apply_button, self.save_button = self.buttons["Apply"], save_button(self)
        self.preview = LivePreview(self, self._previewed_steps)
        self.preview.source = lambda: self.document.source
        self.preview.look = lambda: self.shown.source_style(self.layer)
        self.preview.enabled.toggled.connect(self._hold_back)
        self._arrange()
        self.document_changed.connect(self._show_document)
        self.worker.idle.connect(self._update_buttons)
        self._show_document()

    def _actions(self) -> dict[str, tuple[Callable[[], object], str]]:
        return {
            "Open…": (self._open, "Use the steps, ROIs and phases of a recipe or a saved result."),
            "Save…": (self._save, "Save the steps, ROIs and phases, to open them again or batch."),
            "Copy as Python": (self._copy, "A script that gives the same pixels."),
            "Undo": (lambda: self._then_show(self.document.undo), "Steps, ROIs and phases."),
            "Redo": (lambda: self._then_show(self.document.redo), ""),
            "Reset": (self._reset, "Back to the original. Undo brings all back."),
            "Up": (lambda: self._move(-1), ""),
            "Down": (lambda: self._move(1), ""),
            "Remove": (self._remove, ""),
            "Edit them": (self._open_original, "Open the original image with those steps."),
            "Keep a copy": (self._keep_copy, "Add a layer that later changes leave as it is."),
            "Discard": (
                self._discard,
                "Delete this result, its steps and all that is made from it.",
            ),
            "Apply": (self.apply, "Compute the changed recipe."),
            "Choose…": (self._choose_scratch, ""),
        }

    def _arrange(self) -> None:
        def buttons(*texts: str) -> Any:
            return row(*(self.buttons[text] for text in texts))

        more = Fold("Scratch folder")
        self._scratch, self.made_with = text_label(str(scratch.folder())), text_label()
        self._earlier = row(self.made_with, self.buttons["Edit them"])
        tip = "Large results are kept here until their layers are closed."
        more.rows.add(None, row(self._scratch, self.buttons["Choose…"]), tip)
        for label in (self._scratch, self.made_with):
            label.parentWidget().layout().setStretch(0, 1)
        self.body.add("Recipe", buttons("Open…", "Save…", "Copy as Python"))
        self.body.add(None, self._earlier)
        self.body.add(None, self.list, "Untick a step to switch it off; select it to edit it.")
        self.body.add(None, buttons("Undo", "Redo", "Reset", "Up", "Down", "Remove"))
        self.body.add(None, self.editor)
        self._said.rows.add(None, self.messages)
        self.body.add(None, self._said, "What was said while the chosen layer was made.")
        self.body.add(None, more)
        self.actions_area.add("Result", buttons("Keep a copy", "Discard"))
        self.actions_area.add(None, self.preview)
        self.actions_area.add(None, row(self.apply_button, self.save_button))

    @property
    def pending(self) -> bool:
        """Whether the layers do not show the document yet."""
        return self.layer is not None and self.shown.pending

    def apply(self) -> None:
        self.image()
        self.preview.stop()
        self.editor.show_step(None, None)  # the layers that the step was edited in go
        self._show_step()
        if self.pending:
            self.catch_up()

    def when_applied(self, action: Callable[[], object]) -> None:
        if self.pending:
            self.preview.stop()
        super().when_applied(action)

    def open_recipe(self, path: Path) -> None:
        """If its ROIs, marker or background do not fit this image, it is opened without them."""
        document, recipe = self.document, Recipe.load(path)
        try:
            self._then_show(lambda: document.open(recipe))
        except ValueError as error:
            if not (parts := image_parts(recipe.entries)):
                raise
            document.open(Recipe(without_parts(recipe.entries, parts)))
            self._start_preview(f"Left out, because {error}: {'; '.join(map(str, parts))}.")
            self.status.say(self.preview.note, "warning")

    def _previewed_steps(self) -> list[Step]:
        """Up to the picture that the selected step is part of, and at least that of the input."""
        stages, index = self.document.stages, self.list.currentRow()
        selected = next((n for n, stage in enumerate(stages) if index < stage.stop), 0)
        return list(stages[min(max(selected, self.stage, 1), len(stages) - 1)].steps)

    def _hold_back(self, previewing: bool) -> None:
        earlier, self._previewed = self._previewed, None
        if earlier is not None:
            earlier.previewed = False
            earlier.announce()
        if previewing and self.layer is not None:
            self._previewed = self.shown
            self.shown.previewed = True
        if not previewing:
            self.preview.note = ""

    def _start_preview(self, note: str = _PENDING) -> None:
        self.status.say(note)
        self.preview.enabled.setChecked(True)
        self.preview.note = note
        self.preview.refresh()

    def _then_show(self, change: Callable[[], object]) -> None:
        change()
        document = self.document
        known = all(document.results.find(stage.steps) for stage in document.stages[1:])
        if not self.pending:
            self.preview.stop()
            self.status.say("")
        elif known or document.source.raster.nbytes <= panel.INSTANT_BYTES:
            self.preview.stop()
            if not self.worker.busy:
                self.catch_up()
        else:
            self._start_preview()

    def _edit(self, history: History) -> None:
        try:
            self._then_show(lambda: self.document.edit(history))
        finally:
            self._show_document()

    def _on_step_edited(self, declaration: Declaration) -> None:
        index, document = self.list.currentRow(), self.document
        with self.reporting():
            document.update({index: declaration}, merge=(index, id(self.shown.pictures[-1])))
            if self.pending:
                self._start_preview()

    def _show_document(self) -> None:
        entries = () if self.layer is None else self.document.entries
        if self._previewed is not None and self._previewed.picture_of(self.layer) is None:
            self.preview.stop()
        index = self.list.currentRow()
        with QSignalBlocker(self.list):
            while self.list.count() > len(entries):
                self.list.takeItem(self.list.count() - 1)
            while self.list.count() < len(entries):
                self.list.addItem(QListWidgetItem())
            for number, entry in enumerate(entries):
                item = self.list.item(number)
                text = f"{number + 1}. {describe(self.document.bound(number))}"
                flow = _flow(self.document, number)
                item.setText(f"{text}\n      {flow}" if flow else text)
                set_tooltip(item, item.text())
                item.setCheckState(
                    Qt.CheckState.Checked if entry.enabled else Qt.CheckState.Unchecked
                )
            self.list.setCurrentRow(min(index, len(entries) - 1))
        self._show_messages()
        earlier = self._recorded_steps()
        self.made_with.setText(f"This file was made with: {', '.join(earlier)}.")
        self.body.show_row(self._earlier, bool(earlier))
        self._show_step()
        self.preview.refresh()

    def _show_messages(self) -> None:
        said = Messages() if self.layer is None else self.image().messages
        lines = [*(f"Warning: {text}" for text in said.warnings), *said.notes]
        self.messages.setText("\n".join(lines))
        counts = {"Warnings": len(said.warnings), "Notes": len(said.notes)}
        self._said.toggle.setText(", ".join(f"{kind}: {n}" for kind, n in counts.items() if n))
        self.body.show_row(self._said, bool(lines))

    def _recorded_steps(self) -> list[str]:
        record: Any = None if self.layer is None else self.document.source.provenance
        try:
            return [str(name).replace("_", " ") for (name,) in record["recipe"]["steps"]]
        except (TypeError, LookupError, ValueError):
            return []

    def _show_step(self) -> None:
        if (index := self.list.currentRow()) < 0:
            self.editor.show_step(None, None)
        else:
            document = self.document
            self.editor.show_step(document.entries[index].declaration, document.chain.images[index])
        self._update_buttons()

    def _update_buttons(self) -> None:
        index, count = self.list.currentRow(), self.list.count()
        history = History() if self.layer is None else self.document.history
        is_result = self.layer is not None and self.layer not in self.shown.pictures[0].layers
        for texts, enabled in (
            (("Undo",), history.past),
            (("Redo",), history.future),
            (("Reset", "Copy as Python"), count),
            (("Save…",), count or history.regions.rois),
            (("Up",), index > 0),
            (("Down",), 0 <= index < count - 1),
            (("Remove",), index >= 0),
            (("Apply",), self.pending),
            (("Keep a copy",), is_result and not self.pending),
            (("Discard",), is_result),
        ):
            for text in texts:
                self.buttons[text].setEnabled(bool(enabled))

    def _on_ticked(self, item: QListWidgetItem) -> None:
        enabled = item.checkState() == Qt.CheckState.Checked
        with self.reporting():
            self._edit(self.document.history.switched(self.list.row(item), enabled=enabled))

    def _move(self, by: int) -> None:
        index = self.list.currentRow()
        entries = wiring.swapped(self.document.entries, min(index, index + by))
        self._edit(self.document.history.with_entries(entries))
        self.list.setCurrentRow(index + by)

    def _keep_copy(self) -> None:
        name = f"{self.layer.name}, kept"  # type: ignore[union-attr]
        picture = self.shown.picture_of(self.layer)
        alone = picture is not None and len(picture.layers) == 1
        results.apply_beside(self, [], {"visible": False, **({"name": name} if alone else {})})

    def _discard(self) -> None:
        self._then_show(partial(self.document.discard, self.stage))

    def _remove(self) -> None:
        self._then_show(partial(self.document.remove, self.list.currentRow()))

    def _reset(self) -> None:
        self._edit(self.document.history.reset())

    def _open(self) -> None:
        self.image()
        if path := ask_to_open(self, "Open a recipe", RECIPE_FILES):
            self.open_recipe(path)

    def _open_original(self) -> None:
        saved = self.document.source
        name = (saved.provenance or {}).get("source")
        if saved.path is None:
            raise ValueError("This image has no file.")
        original: Path | None = saved.path.with_name(Path(str(name)).name or "?")
        if not (name and original and original.exists() and original != saved.path):
            original = ask_to_open(self, f"Where is {name or 'the original'}?", "All files (*)")
        if original is not None:
            self.use_layer(put_layers(self.viewer, read_layers(str(original)))[0])
            self.open_recipe(saved.path)

    def _save(self) -> None:
        recipe = self.document.recipe()
        start = proposed_path(self.document.source.path, "recipe.yaml")
        if path := ask_to_save(self, "Save the recipe", start, "Recipe (*.yaml *.yml)"):
            self.run(
                lambda: recipe.save(path, overwrite=True),
                lambda _: f"Saved {path.name}.",
                saving=path.name,
            )

    def _copy(self) -> None:
        source = self.document.source
        recipe = Recipe(wiring.after_reading(source.steps, self.document.recipe().entries))
        files = Files()
        if not is_self_contained(recipe):
            folder = ask_for_folder(self, "A folder for the backgrounds and markers of the script")
            if folder is None:
                return
            files = Files(folder, keeper(folder, "script"))

        def copy(script: str) -> str:
            QApplication.clipboard().setText(script)
            return "Copied a script to the clipboard."

        reading = {"series": source.series, "names": source.names}
        self.run(lambda: as_python(recipe, source.path, files, **reading), copy)

    def _choose_scratch(self) -> None:
        if folder := ask_for_folder(self, "Scratch folder", str(scratch.folder())):
            scratch.set_folder(folder)
            self._scratch.setText(str(scratch.folder()))


def _flow(document: Document, index: int) -> str:
    """What feeds the entry at `index` and what it gives: "image + tissue (ROI) → objects"."""
    entry, stages = document.entries[index], document.stages
    if len(stages) <= 2 and not any(map(wiring.names_read, document.entries)):
        return ""
    stage = stages[document.stage_at(index)]
    if not entry.is_step or stage.parent is None:
        given = stage.name
    else:
        earlier = [i for i in range(stage.start, index) if document.entries[i].is_step]
        given = f"step {earlier[-1] + 1}" if earlier else stages[stage.parent].name
    fields = type(entry.declaration).model_fields
    further = [
        f"{each} ({label_of(key, fields[key])})" for key, each in entry.declaration.references()
    ]
    gives = stage.name if index + 1 == stage.end else f"step {index + 1}"
    return f"{' + '.join([given, *further])} → {gives if entry.is_step else 'table'}"
