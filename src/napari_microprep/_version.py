"""The package version, which saved images record."""

__version__ = "0.2.0"
