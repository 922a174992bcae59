"""Images, results and previews as napari layers."""
