"""Finding tissue as a function."""

from __future__ import annotations

from typing import Literal

from napari_microprep.engine.roi import RoiLike
from napari_microprep.engine.steps.step import ImageLike
from napari_microprep.filters.tissue.steps import FindTissue


def find_tissue(
    image: ImageLike,
    *,
    threshold: float | Literal["auto"] = "auto",
    detail: float | Literal["auto"] = "auto",
    roi: RoiLike = None,
    rgb: bool | None = None,
) -> ImageLike:
    """Find the tissue of a slide, from a coarse level of its pyramid if it has one.

    In a stained section, tissue is what is darker than the glass and has a colour. In any other
    image, it is what differs from the flattest part, in the mean of the channels.

    Parameters
    ----------
    image
        An array or an `Image`: bright-field or fluorescence, of any size.
    threshold
        How much tissue differs from the empty slide at least: in optical density for a stained
        section, and else in grey levels.
    detail
        In pixels. Narrower specks are left out, and holes of up to twice this width are filled.
        "auto" is 50 µm, or a 40th of an image without a scale.
    roi
        Keep only the tissue inside these regions.
    rgb
        Whether an array's last axis is colour; by default napari's guess.

    Returns
    -------
    mask
        Of the same kind as `image`: one plane of bool, for all channels, slices and time points.

    See Also
    --------
    segment : With this mask as `roi` it skips the glass, and densities are per area of tissue.
    density_map : Where in the tissue the objects are crowded.

    Examples
    --------
    >>> import numpy as np
    >>> slide = np.full((200, 200, 3), 240, np.uint8)
    >>> slide[:, :50] = 220, 150, 200
    >>> float(find_tissue(slide).mean())
    0.25
    """
    return FindTissue.create(threshold=threshold, detail=detail, roi=roi).run(image, rgb)
