"""From overlapping tiles to one mosaic: layout, registration, light and blending."""
