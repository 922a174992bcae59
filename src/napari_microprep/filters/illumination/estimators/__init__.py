"""The ways to estimate a background."""
