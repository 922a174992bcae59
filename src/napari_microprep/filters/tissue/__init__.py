"""The tissue of a slide, as a mask."""
