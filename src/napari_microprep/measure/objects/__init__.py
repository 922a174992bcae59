"""Counting, measuring and selecting objects."""
