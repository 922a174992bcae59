"""Labelling, distances, watersheds and the other building blocks of segmentation."""
