"""Filters that pick a value from a sorted neighbourhood."""
