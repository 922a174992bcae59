"""Axes, units and instrument headers."""
