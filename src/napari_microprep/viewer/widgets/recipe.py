"""The Recipe widget: the chain of steps behind a result, to undo, edit, save and load."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ClassVar

from napari import Viewer
from qtpy.QtCore import QSignalBlocker, Qt
from qtpy.QtWidgets import QApplication, QListWidget, QListWidgetItem

from napari_microprep.engine.steps.declaration import Declaration
from napari_microprep.engine.steps.parameters import Files, presentation
from napari_microprep.engine.steps.step import Step
from napari_microprep.io.storage import scratch
from napari_microprep.viewer.base.controls import (
    Fold,
    Rows,
    ask_for_folder,
    ask_to_open,
    ask_to_save,
    row,
    set_tooltip,
    text_label,
)
from napari_microprep.viewer.base.panel import Panel
from napari_microprep.viewer.base.saving import save_button
from napari_microprep.viewer.editors.form import Form, in_words, label_of
from napari_microprep.viewer.layers import results
from napari_microprep.viewer.layers.appearance import level_span
from napari_microprep.viewer.layers.live_preview import LivePreview
from napari_microprep.workflow.history import History
from napari_microprep.workflow.recipe import Recipe, keeper
from napari_microprep.workflow.script import as_python, is_self_contained

RECIPE_FILES = "Recipes, or images made with one (*.yaml *.yml *.tif *.tiff);;All files (*)"
_PENDING = "The chain has changed. Apply computes it at full resolution."


class RecipeWidget(Panel):
    """Edits go into a draft, which the preview shows fused, and Apply computes.

    A small image is computed again at once, so that Undo simply undoes.
    """

    hint: ClassVar[str] = "Each Apply in another widget adds a step here. Or open a saved recipe."
    INSTANT_BYTES: ClassVar[int] = 64 << 20

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer)
        self.draft = History()
        self.form: Form | None = None
        self._edited: Declaration | None = None
        self.list = QListWidget()
        self.list.setFixedHeight(132)
        self.list.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.list.currentRowChanged.connect(lambda _: self._show_parameters())
        self.list.itemChanged.connect(self._on_ticked)
        self.undo = self._edit_button("Undo", lambda _: self.draft.undone())
        self.redo = self._edit_button("Redo", lambda _: self.draft.redone())
        self.reset = self._edit_button("Reset", lambda _: self.draft.reset())
        self.reset.setToolTip("Back to the original. Undo brings the steps back.")
        self.up = self.button("Up", lambda: self._move(-1))
        self.down = self.button("Down", lambda: self._move(1))
        self.remove = self._edit_button("Remove", lambda index: self.draft.removed(index))
        self.open = self.button("Open…", self._open, "Use the steps of a recipe or a saved result.")
        self.save = self.button("Save…", self._save, "Save these steps, for the Batch widget.")
        self.copy = self.button(
            "Copy as Python", self._copy, "A script that gives the same pixels."
        )
        self.accept = self.button(
            "Accept",
            self._accept,
            "Keep this result as it is: the next Apply starts a new chain and a new layer.",
        )
        self.discard = self.button(
            "Discard", self._discard, "Delete this result. The original stays."
        )
        self.apply_button = self.button("Apply", self._apply, "Compute the changed chain.")
        self.preview = LivePreview(self, self._draft_steps)
        self.preview.source = lambda: results.lineage_of(self).original
        self.preview.look = lambda: results.lineage_of(self).look
        self._parameters = Rows()
        self._arrange()
        self.listen(results.changed, self._on_lineage_changed)
        self.worker.idle.connect(self._update_buttons)
        self.on_input_changed()

    def _arrange(self) -> None:
        more = Fold("Scratch folder")
        self._scratch = text_label(str(scratch.folder()))
        choose = self.button("Choose…", self._choose_scratch)
        tip = "Large results are kept here until their layers are closed."
        more.rows.add(None, row(self._scratch, choose), tip)
        self._scratch.parentWidget().layout().setStretch(0, 1)
        self.body.add("Recipe", row(self.open, self.save, self.copy))
        self.body.add(None, self.list, "Untick a step to switch it off; select it to edit it.")
        self.body.add(None, row(self.undo, self.redo, self.reset, self.up, self.down, self.remove))
        self.body.add(None, self._parameters)
        self.body.add(None, more)
        self.actions_area.add("Result", row(self.accept, self.discard))
        self.actions_area.add(None, self.preview)
        self.actions_area.add(None, row(self.apply_button, save_button(self)))

    def _edit_button(self, text: str, edit: Callable[[int], History]) -> Any:
        return self.button(text, lambda: self._change(edit(self.list.currentRow())))

    @property
    def pending(self) -> bool:
        """Whether the layer does not show the draft yet."""
        return self.layer is not None and self.draft != results.lineage_of(self).history

    def on_input_changed(self) -> None:
        self.draft = History() if self.layer is None else results.lineage_of(self).history
        self._show_draft()

    def _on_lineage_changed(self) -> None:
        if not self.worker.busy:
            self.on_input_changed()

    def _draft_steps(self) -> list[Step]:
        return self.draft.steps

    def _change(self, draft: History, *, select: int | None = None, compute: bool = True) -> None:
        self.draft = draft
        self._show_draft(select)
        if not self.pending:
            self.preview.stop()
            self.status.say("")
            return
        lineage = results.lineage_of(self)
        small = lineage.original.raster.nbytes <= self.INSTANT_BYTES
        quick = compute and (small or not draft.steps)
        if (quick or draft.steps == lineage.history.steps) and not self.worker.busy:
            self._apply()
        else:
            self.status.say(_PENDING)
            self.preview.note = _PENDING
            self.preview.enabled.setChecked(True)
            self.preview.refresh()

    def _show_draft(self, select: int | None = None) -> None:
        entries = self.draft.entries
        index = self.list.currentRow() if select is None else select
        with QSignalBlocker(self.list):
            while self.list.count() > len(entries):
                self.list.takeItem(self.list.count() - 1)
            while self.list.count() < len(entries):
                self.list.addItem(QListWidgetItem())
            for number, entry in enumerate(entries):
                item = self.list.item(number)
                item.setText(f"{number + 1}. {describe(entry.declaration)}")
                set_tooltip(item, item.text())
                item.setCheckState(
                    Qt.CheckState.Checked if entry.enabled else Qt.CheckState.Unchecked
                )
            self.list.setCurrentRow(min(index, len(entries) - 1))
        self._show_parameters()

    def _show_parameters(self) -> None:
        index = self.list.currentRow()
        declaration = self.draft.entries[index].declaration if index >= 0 else None
        if declaration is not self._edited:
            if self.form is not None:
                self._parameters.remove(self.form)
            self.form, self._edited = None, declaration
            if declaration is not None:
                self.form = Form(type(declaration))
                self.form.adapt(self.image(), level_span(self.layer, self.image()))
                self.form.load(declaration)
                self.form.changed.connect(self._on_parameters)
                self._parameters.add(None, self.form)
        self._update_buttons()

    def _update_buttons(self) -> None:
        index, count = self.list.currentRow(), len(self.draft.entries)
        is_result = results.is_result(self.layer)
        for buttons, enabled in (
            ((self.undo,), self.draft.past),
            ((self.redo,), self.draft.future),
            ((self.reset, self.save, self.copy), count),
            ((self.up,), index > 0),
            ((self.down,), 0 <= index < count - 1),
            ((self.remove,), index >= 0),
            ((self.apply_button,), self.pending),
            ((self.accept,), is_result and not self.pending),
            ((self.discard,), is_result),
        ):
            for button in buttons:
                button.setEnabled(bool(enabled))

    def _on_parameters(self) -> None:
        assert self.form is not None and self._edited is not None
        with self.reporting():
            index = self.list.currentRow()
            self._edited = self._edited.changed(**self.form.values())
            # Dragging a slider is one edit to undo, not fifty.
            base = self.draft.undone() if self._only_pending_edit_is(index) else self.draft
            self._change(base.edited(index, self._edited), compute=False)

    def _only_pending_edit_is(self, index: int) -> bool:
        if not (self.pending and self.draft.past):
            return False
        earlier, now = self.draft.past[-1], self.draft.entries
        same_rest = earlier[:index] == now[:index] and earlier[index + 1 :] == now[index + 1 :]
        return (
            same_rest and len(earlier) == len(now) and earlier[index].enabled == now[index].enabled
        )

    def _on_ticked(self, item: QListWidgetItem) -> None:
        enabled = item.checkState() == Qt.CheckState.Checked
        with self.reporting():
            self._change(self.draft.switched(self.list.row(item), enabled=enabled))

    def _move(self, by: int) -> None:
        index = self.list.currentRow()
        self._change(self.draft.moved(index, index + by), select=index + by)

    def _apply(self) -> None:
        self.preview.stop()
        self.preview.note = ""
        results.apply_history(self, self.draft)

    def _accept(self) -> None:
        results.accept(self.layer)
        self.status.say("Accepted. The next Apply starts a new chain from this layer.")

    def _discard(self) -> None:
        self.preview.stop()
        self.viewer.layers.remove(self.layer)
        self.status.say("Discarded.")

    def _open(self) -> None:
        self.image()
        if path := ask_to_open(self, "Open a recipe", RECIPE_FILES):
            self._change(self.draft.with_entries(Recipe.load(path).entries), compute=False)

    def _recipe(self) -> Recipe:
        return Recipe(self.draft.entries)

    def _save(self) -> None:
        recipe = self._recipe()
        if path := ask_to_save(self, "Save the recipe", "recipe.yaml", "Recipe (*.yaml *.yml)"):
            self.run(lambda: recipe.save(path, overwrite=True), lambda _: f"Saved {path.name}.")

    def _copy(self) -> None:
        original = results.lineage_of(self).original
        recipe = Recipe([*History().appended(original.steps).entries, *self.draft.entries])
        files = Files()
        if not is_self_contained(recipe):
            folder = ask_for_folder(self, "A folder for the backgrounds and markers of the script")
            if folder is None:
                return
            files = Files(folder, keeper(folder, "script"))

        def copy(script: str) -> str:
            QApplication.clipboard().setText(script)
            return "Copied a script to the clipboard."

        self.run(lambda: as_python(recipe, original.path, files), copy)

    def _choose_scratch(self) -> None:
        if folder := ask_for_folder(self, "Scratch folder", str(scratch.folder())):
            scratch.set_folder(folder)
            self._scratch.setText(str(scratch.folder()))


def describe(declaration: Declaration) -> str:
    """A step's title and common parameters, on one line."""
    shown = [
        f"{label_of(name, field).lower()} {words}"
        for name, field in declaration.parameters().items()
        if not presentation(field).advanced and (words := in_words(getattr(declaration, name)))
    ]
    title = f"{declaration.title}{' in ROI' * bool(declaration.roi)}"
    return f"{title}: {'; '.join(shown)}" if shown else title
