#!/bin/sh
# Builds the wheel, installs it outside the checkout, and runs the demo and every widget from it.
# Arguments: the folder that holds uv and python, and the Qt binding.
set -eu
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
"$1/uv" build --quiet --python "$1/python" --out-dir "$work/dist"
cd "$work"
"$1/uv" venv --quiet --python "$1/python" env
"$1/uv" pip install --quiet --python env dist/*.whl "napari[$2]"
env/bin/microprep demo --no-view
grep -q "Liberated share" demo/report.html
env/bin/python - <<'PYTHON'
import napari
import npe2

viewer = napari.Viewer()
viewer.open("demo/result.tif", plugin="napari-microprep")
manifest = npe2.PluginManifest.from_distribution("napari-microprep")
for widget in manifest.contributions.widgets:
    viewer.window.add_plugin_dock_widget("napari-microprep", widget.display_name)
    print("From the wheel:", widget.display_name)
viewer.close()
PYTHON
