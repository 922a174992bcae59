"""Coarser levels and pictures for looking at an image. Nothing here imports Qt."""
