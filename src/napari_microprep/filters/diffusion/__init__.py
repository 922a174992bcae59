"""Smoothing and edge detection by diffusion."""
