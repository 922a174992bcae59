"""Fit an image's axes to the five that OME formats know, and get them back from such a file."""

from __future__ import annotations

from napari_microprep.engine.box import Box
from napari_microprep.engine.raster import Array, Plane, Raster


def ome_letters(axes: str, *, colour: str) -> str:
    """Each axis's letter in the file: T, C or Z before Y and X, and `colour` for the samples.

    Axes of other names take the letters that are free.
    """
    leading, samples = axes.removesuffix("S")[:-2], colour if axes.endswith("S") else ""
    free = [letter for letter in "ZTC" if letter not in leading + samples]
    letters = list(leading)
    for index in reversed(range(len(leading))):
        if leading[index] not in "TCZ" or leading[index] in leading[:index] + samples:
            if not free:
                raise ValueError(
                    f"axes {axes} are more than this format has (time, channel, Z, Y and X): "
                    "save as plain .tif"
                )
            letters[index] = free.pop(0)
    return "".join(letters) + "YX" + samples


class Rearranged(Raster):
    """`source`, whose axes are `found`, in the order `wanted`; axes of length 1 come and go.

    With `colour`, the last wanted axis becomes the samples, even if it was stored as planes.
    """

    def __init__(self, source: Raster, found: str, wanted: str, *, colour: bool) -> None:
        if colour and source.samples:
            wanted = wanted[:-1] + "S"
        lengths = dict(zip(found, source.shape, strict=True))
        if any(length > 1 for axis, length in lengths.items() if axis not in wanted):
            raise ValueError(f"axes {found} cannot be arranged as {wanted}")
        shape = tuple(lengths.get(axis, 1) for axis in wanted)
        super().__init__(shape, source.dtype, has_samples=colour, block=source.block)
        self.worker_readable = source.worker_readable
        self._source, self._found, self._wanted = source, found[: len(source.planes)], wanted

    def read(self, plane: Plane, box: Box) -> Array:
        place = dict(zip(self._wanted, plane, strict=False))
        if self.samples == self._source.samples:
            return self._read_at(place, box)
        out = self.empty(box)
        for sample in range(self.samples):
            out[..., sample] = self._read_at({**place, self._wanted[-1]: sample}, box)
        return out

    def _read_at(self, place: dict[str, int], box: Box) -> Array:
        return self._source.read(tuple(place.get(axis, 0) for axis in self._found), box)
