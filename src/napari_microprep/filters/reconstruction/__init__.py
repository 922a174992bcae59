"""Geodesic operators and morphological reconstruction."""
