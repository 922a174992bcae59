"""Pixels that are read from a file, and the plan for writing them."""
