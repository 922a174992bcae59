"""Erosion, dilation and the operators made of them."""
