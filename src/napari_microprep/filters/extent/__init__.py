"""Steps that say which pixels belong to the image, and what they mean."""
