"""Open napari on files; ``microprep view`` runs this in a process of its own."""

import sys

if __name__ == "__main__":
    import napari

    viewer = napari.Viewer()
    for path in sys.argv[1:]:
        viewer.open(path, plugin="napari-microprep")
    viewer.window.add_plugin_dock_widget("napari-microprep", "Start")
    napari.run()
