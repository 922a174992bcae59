"""Outline objects of a known size, such as nuclei and particles."""
