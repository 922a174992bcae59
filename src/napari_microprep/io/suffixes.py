"""The endings of the files that we read."""

from __future__ import annotations

import re

TIFF_SUFFIXES = (
    *(".tif", ".tiff", ".btf", ".tf2", ".tf8"),
    *(".svs", ".ndpi", ".qptiff", ".scn", ".bif", ".lsm", ".stk"),
)
BIOIO_PLUGINS = {
    ".czi": "bioio-czi",
    ".nd2": "bioio-nd2",
    **dict.fromkeys((".dv", ".r3d"), "bioio-dv"),
    **dict.fromkeys((".oib", ".oir", ".vsi", ".zvi", ".ims", ".dm3", ".dm4"), "bioio-bioformats"),
}
"""The package that reads each ending."""
MAKERS_SUFFIXES = (".lif", *BIOIO_PLUGINS)
MOSAIC_SUFFIX = ".mosaic"
SUFFIXES = (
    *TIFF_SUFFIXES,
    ".ome",
    ".png",
    ".jpg",
    ".jpeg",
    ".bmp",
    *MAKERS_SUFFIXES,
    MOSAIC_SUFFIX,
)
"""The endings of the files that napari, a batch and `read` all accept."""

_SUFFIX = re.compile(
    rf"(?<=[^/])(\.ome|\.companion)?({'|'.join(map(re.escape, (*SUFFIXES, '.zarr')))})$",
    re.IGNORECASE,
)


def without_suffix(name: str) -> str:
    """``.ome`` counts as a part of the suffix."""
    return _SUFFIX.sub("", name)
