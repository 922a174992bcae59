"""Footprints: their shapes, their text files and the pixels that they cover."""
