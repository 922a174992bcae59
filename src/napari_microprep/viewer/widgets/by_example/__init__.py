"""The widget "Phases by example"."""
