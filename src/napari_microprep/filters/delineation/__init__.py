"""Removing the halo of middle greys between phases."""
