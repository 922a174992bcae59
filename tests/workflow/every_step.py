"""What each declared step needs in order to run. A plain filter needs nothing here."""

import atexit
import shutil
import tempfile
from functools import cache

import dask.array as da
import numpy as np

import napari_microprep as mp
from napari_microprep.engine.steps.step import Step
from napari_microprep.sample_data import ore_section
from napari_microprep.workflow.catalogue import our_declarations

STEPS = [name for name, declared in our_declarations().items() if issubclass(declared, Step)]
REQUIRED = {
    "marker": "points:20,20",
    "markers": "points:20,20,60,70",
    "kernel": "1,2,1",
    "thresholds": "60,120",
    "footprint": "disk:2",
    "h": "20",
    "area": "12",
    "phase": "4",
    "pixel_size": "0.5um",
    "diameter": "12",
    "distance": "3",
    "names": "BSE",
    "classes": "area > 20",
}
INPUTS = {
    **dict.fromkeys(["label", "split_touching", "distance_transform", "local_thickness"], "mask"),
    "expand_labels": "labels",
    "set_axes": "stack",
    "align": "frames",
    "density_map": "labels",
    "keep_objects": "labels",
    "particle_grades": "phases",
    "project": "stack",
    "separate_stains": "colour",
}


def required_values(name):
    fields = our_declarations()[name].parameters()
    if name == "classify_phases":
        return {"model": _model_file()}
    return {key: REQUIRED[key] for key, field in fields.items() if field.is_required()}


@cache
def _model_file():
    ore = ore_section((90, 100))
    folder = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, folder)
    mp.train_phases(ore.image, 1 + (ore.phases > 0)).save(path := f"{folder}/ore.phasemodel")
    return path


@cache
def _pixels(kind):
    ore = ore_section((90, 100)).image
    if kind in ("stack", "frames"):
        return np.stack([ore, ore[::-1] if kind == "stack" else np.roll(ore, 3, 1)])
    if kind == "colour":
        return np.dstack([ore, ore // 2 + 60, ore[::-1]])
    return ore > 120 if kind in ("mask", "labels") else ore


def input_for(name):
    kind = INPUTS.get(name, "grey")
    image = mp.Image(_pixels(kind), axes="TYX" if kind == "frames" else None)
    if kind == "phases":
        return mp.label_phases(image, [48, 105, 175]).replace(intensities=None)
    return mp.label(image) if kind == "labels" else image


def in_chunks(image):
    chunks = [{"Y": 31, "X": 17}.get(axis, -1) for axis in image.axes]
    chunked = mp.Image(da.from_array(np.asarray(image), chunks), axes=image.axes)
    return chunked.replace(gaps=image.gaps, metadata=image.metadata)
