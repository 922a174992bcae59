"""The usual ways from an image to a number, as short lists of stages."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple


class JobStage(NamedTuple):
    """What to do, and the step whose widget does it.

    Attributes
    ----------
    also
        Other entries of a recipe that show it to be done.
    needs
        Parameters of which the entry must have one.
    """

    text: str
    step: str
    also: tuple[str, ...] = ()
    needs: tuple[str, ...] = ()

    def is_done(self, entries: Mapping[str, Any]) -> bool:
        """`entries` are the declarations of the recipe, by name."""
        found = [entries[name] for name in (self.step, *self.also) if name in entries]
        return any(getattr(each, key, None) for each in found for key in self.needs or ["name"])


_LIGHT = JobStage("Even out the light, if it is uneven", "correct_illumination")
_SHARES = JobStage("Measure the shares of the phases", "area_fractions", ("label_phases",))
_NUCLEI = JobStage("Outline and count the nuclei", "segment", ("find_blobs", "label"))
_CLASSES = JobStage("Sort them into positive and negative", "classify_objects")
_BATCH = JobStage("Repeat it on a folder", "batch")

JOBS = {
    "Minerals and phases": (
        _LIGHT,
        JobStage("Draw examples, if greys are not enough", "classify_phases"),
        _SHARES,
        JobStage("Measure grain sizes and liberation", "grain_sizes", ("liberation",)),
        _BATCH,
    ),
    "Nuclei on a slide": (JobStage("Find the tissue", "find_tissue"), _NUCLEI, _CLASSES, _BATCH),
    "Cells in fields": (
        _LIGHT,
        _NUCLEI,
        JobStage(
            "Measure nuclei, cytoplasm and spots",
            "measure_objects",
            ("classify_objects",),
            ("ring", "spots"),
        ),
        _CLASSES,
        JobStage("Repeat it on the plate", "batch"),
    ),
    "A volume": (
        JobStage("Remove noise, if there is much", "median", ("gaussian_blur", "perona_malik")),
        JobStage("Rock: measure the phases", "area_fractions", ("label_phases",)),
        JobStage("Rock: measure porosity and pore sizes", "porosity"),
        JobStage("Cells: outline and measure the nuclei", "segment", ("label",)),
    ),
    "Tiles": (JobStage("Stitch them into a mosaic", "stitch"),),
    "Only filtering": (
        _LIGHT,
        JobStage("Remove the halos at edges", "delineate"),
        JobStage("Blur, or take the median", "gaussian_blur", ("median",)),
        JobStage("Erode, dilate, open or close", "opening", ("erosion", "dilation", "closing")),
        JobStage("Smooth, and keep the edges", "perona_malik", ("ramp_preserving_diffusion",)),
    ),
}
