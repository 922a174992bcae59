"""Steps that change each pixel by itself."""
