"""The usual ways from an image to a number, as short lists of stages."""

from __future__ import annotations

from collections.abc import Collection
from typing import NamedTuple


class Stage(NamedTuple):
    """What to do, and the step whose widget does it.

    Attributes
    ----------
    also
        Other entries of a recipe that show it to be done.
    """

    text: str
    step: str
    also: tuple[str, ...] = ()

    def is_done(self, entries: Collection[str]) -> bool:
        return any(name in entries for name in (self.step, *self.also))


_LIGHT = Stage("Even out the light, if it is uneven", "correct_illumination")
_SHARES = Stage("Measure the shares of the phases", "area_fractions", ("label_phases",))
_NUCLEI = Stage("Outline and count the nuclei", "segment", ("find_blobs", "label"))
_CLASSES = Stage("Sort them into positive and negative", "classify_objects")
_BATCH = Stage("Repeat it on a folder", "batch")

JOBS = {
    "Minerals and phases": (
        _LIGHT,
        Stage("Draw examples, if greys are not enough", "classify_phases"),
        _SHARES,
        Stage("Measure grain sizes and liberation", "grain_sizes", ("liberation",)),
        _BATCH,
    ),
    "Nuclei on a slide": (Stage("Find the tissue", "find_tissue"), _NUCLEI, _CLASSES, _BATCH),
    "Cells in fields": (
        _LIGHT,
        _NUCLEI,
        Stage("Measure nuclei, cytoplasm and spots", "measure_objects"),
        _CLASSES,
        Stage("Repeat it on the plate", "batch"),
    ),
    "A volume": (
        Stage("Remove noise, if there is much", "median", ("gaussian_blur", "perona_malik")),
        Stage("Rock: measure the phases", "area_fractions", ("label_phases",)),
        Stage("Rock: measure porosity and pore sizes", "porosity"),
        Stage("Cells: outline and measure the nuclei", "segment", ("label",)),
    ),
    "Tiles": (Stage("Stitch them into a mosaic", "stitch"),),
    "Only filtering": (
        _LIGHT,
        Stage("Remove the halos at edges", "delineate"),
        Stage("Blur, or take the median", "gaussian_blur", ("median",)),
        Stage("Erode, dilate, open or close", "opening", ("erosion", "dilation", "closing")),
        Stage("Smooth, and keep the edges", "perona_malik", ("ramp_preserving_diffusion",)),
    ),
}
