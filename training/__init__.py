"""Trains the network of `segment`. See __main__.py."""
