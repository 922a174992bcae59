"""The old name of `levels`, until its users have switched."""

from napari_microprep.filters.reconstruction.levels import level_type, to_levels

__all__ = ["level_type", "to_levels"]
