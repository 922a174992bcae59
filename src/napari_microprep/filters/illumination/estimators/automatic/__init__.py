"""The background from one image alone."""
