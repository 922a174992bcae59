"""Workarounds for napari, and every use of its private names."""
