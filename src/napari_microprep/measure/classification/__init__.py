"""Phases by example: a small network learns them from a few strokes."""
