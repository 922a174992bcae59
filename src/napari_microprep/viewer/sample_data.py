"""The entries under File > Open Sample."""

from __future__ import annotations

from napari_microprep import sample_data
from napari_microprep.engine.image import Image
from napari_microprep.viewer.layers.to_layers import LayerData, layers_of


def ore_section() -> list[LayerData]:
    """A generated ore section, above its true phases (1 to 4), which are hidden."""
    section = sample_data.ore_section()
    image = Image(section.image, pixel_size=sample_data.PIXEL_SIZE).replace(name="ore")
    truth = Image(section.phases + 1, pixel_size=sample_data.PIXEL_SIZE).replace(name="true phases")
    ((data, options, kind),) = layers_of(truth, labels=True)
    return [(data, {**options, "visible": False}, kind), *layers_of(image)]


def ore_mosaic() -> list[LayerData]:
    """Two gigapixels of the same ore, generated as they are looked at."""
    return layers_of(sample_data.ore_mosaic())
