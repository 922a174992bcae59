"""Open an image: one file, a set of files, or an address."""

from __future__ import annotations

import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from napari_microprep.engine.execution.job import Job, inform, listening
from napari_microprep.engine.image import Image
from napari_microprep.io.formats.base import Series
from napari_microprep.io.listing import files_in_set, is_set
from napari_microprep.io.metadata.axes import with_axes
from napari_microprep.io.one_file import FileRaster as FileRaster
from napari_microprep.io.one_file import (
    PathLike,
    absolute,
    chosen_series,
    members_of,
    open_file,
    series_in,
    warn_of_others,
)
from napari_microprep.io.one_file import identity_of as identity_of
from napari_microprep.io.one_file import is_image_path as is_image_path
from napari_microprep.io.one_file import stage_position as stage_position
from napari_microprep.io.one_file import stem_of as stem_of
from napari_microprep.io.sets.file_set import FileSet, file_sets, summary_of
from napari_microprep.io.sets.naming import Naming
from napari_microprep.io.suffixes import SUFFIXES as SUFFIXES

Source = PathLike | Sequence[PathLike]


def read(
    path: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
    series: int | str | None = None,
    *,
    axes: str | None = None,
    names: str | None = None,
) -> Image:
    """Open an image without loading it.

    Parameters
    ----------
    path
        A TIFF of any kind (OME, ImageJ, slides, LSM), any file of an OME-TIFF set, a PNG, a JPEG,
        a BMP, a LIF, an OME-Zarr folder or plate, or a ``.mosaic`` file. CZI, ND2 and other makers'
        formats need bioio; the error gives the line to install it. Or a folder, a pattern such as
        ``"scan/*.tif"`` or a list of files, whose names give the slices, channels and time points.
        Or the address of an OME-Zarr, such as ``https://…`` or ``s3://…``.
    series
        The index from 0, or the name, of one image among several, such as the fields of a plate.
        ``microprep info`` lists them. By default the first that is not a preview.
    axes
        One letter for each axis as stored, such as ``"TYX"`` or ``"YXC"``, if the file names them
        wrongly or not at all. S stands for the colours of an RGB image.
    names
        What the parts of the file names stand for, where that cannot be told, such as
        ``"{well}_s{field}_w{C}.tif"``. T, C and Z are axes. Any other word tells separate images
        apart, and ``*`` stands for any text.

    Returns
    -------
    Image
        Grey, RGB or a stack of them, upright and with black as its lowest value. It has the pixel
        size, channel names, labels, no-data value and data bar that the file records. Pixels are
        read when they are needed, so the file must stay as it is.

    Raises
    ------
    OSError
        If there is no such file, or if it changes while it is in use.
    ValueError
        If it is no image, is damaged, is beyond the limits, or has no such series or axes; if the
        names are ambiguous, or one of the files has another size or type.

    Warns
    -----
    UserWarning
        If the file holds other images and none was chosen, or if its axes or pixel size had to be
        guessed.

    See Also
    --------
    write : Save an image with all that is known about it.
    skimage.io.imread : Loads the pixels alone.

    Examples
    --------
    >>> import tempfile
    >>> import numpy as np
    >>> import napari_microprep as mp
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     stack = mp.Image(np.zeros((2, 4, 6), np.uint8), pixel_size=(0.5, 0.5))
    ...     mp.write(stack, f"{folder}/field.tif")
    ...     mp.read(f"{folder}/field.tif", axes="TYX")
    <Image 'field': TYX (2, 4, 6) uint8, pixel_size=(0.5, 0.5), data_bar=0>
    """
    return open_image(path, series, axes=axes, names=names, look_for_bar=True)


def open_image(
    source: Source,
    series: int | str | None = None,
    *,
    axes: str | None = None,
    names: str | None = None,
    look_for_bar: bool = False,
) -> Image:
    """As `read`. Without `look_for_bar`, no pixels are decoded to find an unrecorded bar."""
    if isinstance(source, str | os.PathLike) and not is_set(source):
        return open_file(source, series, axes=axes, look_for_bar=look_for_bar)
    with listening() as job:
        sets, naming = sets_in(source, names)
        if naming.unclear and series is None:
            raise naming.question()
        if naming.files[1:]:
            inform(f"The names were read as '{naming.pattern}': {summary_of(sets)}")
        if len(sets) == 1 and not sets[0].planes:
            return open_file(sets[0].files[0], series, axes=axes, look_for_bar=look_for_bar)
        path = absolute(source) if isinstance(source, str | os.PathLike) else None
        listed, place = series_among(sets), path or sets[0].files[0].parent
        if series is None:
            index = next(each.index for each in listed if each.is_default)
            warn_of_others(place, listed, index)
        else:
            index = chosen_series(place, listed, series)
        image = sets[index].open(look_for_bar=look_for_bar)
        image = image if axes is None else with_axes(image, axes)
    return image.replace(
        path=path,
        files=sets[index].files,
        names=names,
        series=index if sets[1:] else None,
        said=(*image.said[:-1], [job.said()]),
    )


def sets_in(source: Source, names: str | None = None) -> tuple[list[FileSet], Naming]:
    """The images that the files of a folder, a pattern or a list make."""
    paths = files_in_set(source, names)
    is_described = names is None and ".ome" in paths[0].name.lower()
    if is_described and set(paths) <= set(members_of(paths[0])):  # its header knows better
        paths = paths[:1]
    return file_sets(paths, names)


def list_series(path: PathLike, names: str | None = None) -> list[Series]:
    """The images that `read` can open at `path`, each under a name of its own."""
    if not is_set(path):
        return series_in(path)
    with Job().active():  # opening one says it all
        return series_among(sets_in(path, names)[0])


def files_of(path: PathLike) -> tuple[Path, ...]:
    """Every file that the images at `path` are read from. Damage is left to `read`."""
    if is_set(path):
        with Job().active(), suppress(OSError, ValueError):
            return tuple(files_in_set(path))
    return members_of(path)


def series_among(sets: Sequence[FileSet]) -> list[Series]:
    """Each set is a series. A file that is alone keeps its own."""
    if len(sets) == 1 and not sets[0].planes:
        return series_in(sets[0].files[0])
    most = max(len(each.files) for each in sets)
    default = next(each for each in sets if 2 * len(each.files) > most)
    return [Series(at, each.stem, is_default=each is default) for at, each in enumerate(sets)]
