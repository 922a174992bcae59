"""Stains, and the one channel of an image that is measured."""
