"""Weighted sums of a neighbourhood."""
