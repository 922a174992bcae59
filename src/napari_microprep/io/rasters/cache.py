"""The cache of decoded blocks, until its users take it from the engine."""

from napari_microprep.engine import cache
from napari_microprep.engine.cache import CACHE_BYTES, LARGE_BYTES, LARGE_COUNT, Budget, Key
from napari_microprep.engine.raster import Array

__all__ = ["CACHE_BYTES", "LARGE_BYTES", "LARGE_COUNT", "Budget", "Cache"]


class Cache(cache.Cache[Key, Array]):
    """Of arrays."""
