"""What File > Save calls. napari gives each format a line in its dialog, and so a function here."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from napari_microprep.engine.image import Image
from napari_microprep.io.writing import FORMATS, write
from napari_microprep.viewer.layers.convert import image_from


def _write_layer(ending: str, path: str, data: Any, attributes: dict[str, Any]) -> list[str]:
    """Save a layer at full resolution; a name without a known ending gets `ending`."""
    # The dialog has asked before replacing the name that was typed, but not a longer one.
    as_typed = path.lower().endswith(tuple(FORMATS))
    target = Path(path if as_typed else path + ending)
    try:
        _waiting_for(
            target.name, partial(write, _image(data, attributes), target, overwrite=as_typed)
        )
    except ValueError as error:
        # napari would hide a ValueError behind "not a valid writer".
        raise OSError(str(error)) from error
    return [str(target)]


write_tiff = partial(_write_layer, ".tif")
write_ome_tiff = partial(_write_layer, ".ome.tif")
write_ome_zarr = partial(_write_layer, ".ome.zarr")
write_png = partial(_write_layer, ".png")


def _image(data: Any, attributes: dict[str, Any]) -> Image:
    image = image_from(data, attributes)
    # napari does not say what kind of layer it is; only image layers have contrast limits.
    return image if "contrast_limits" in attributes else image.replace(labels=True)


def _waiting_for(name: str, save: Callable[[], None]) -> None:
    """Call `save`, behind a dialog if this thread has a window to keep alive."""
    from napari import current_viewer

    if current_viewer() is None:
        save()
    else:
        from napari_microprep.viewer.base.saving_dialog import save_behind_dialog

        save_behind_dialog(name, save)
