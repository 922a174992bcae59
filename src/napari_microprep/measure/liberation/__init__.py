"""Grains and particles of a polished section: their sizes, liberation and association."""
