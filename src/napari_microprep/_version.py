"""The package version, which saved images record."""

__version__ = "0.3.0"
