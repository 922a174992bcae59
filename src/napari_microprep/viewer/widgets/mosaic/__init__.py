"""The Mosaic widget and its tile outlines."""
