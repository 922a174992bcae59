"""What the ways of estimating a background share."""

from __future__ import annotations

from typing import Any, ClassVar

from napari_microprep.engine.execution.job import without_counts
from napari_microprep.engine.image import Image, as_image
from napari_microprep.engine.raster import Array, Raster
from napari_microprep.engine.steps.declaration import Declaration, ParameterError
from napari_microprep.filters.illumination.background import Background
from napari_microprep.filters.illumination.estimators.measured import check_intensities, source_of
from napari_microprep.filters.illumination.filler import usable
from napari_microprep.filters.illumination.layout import Layout
from napari_microprep.filters.illumination.surface import Surface


class Estimator(Declaration):
    """The options of one kind of background, which it makes from any image."""

    kind: ClassVar[str]

    @classmethod
    def __pydantic_init_subclass__(cls, **kwargs: Any) -> None:
        if "kind" in vars(cls):
            cls.name = f"the {cls.kind} background"
            cls.title = vars(cls).get("title", cls.__name__)

    def model_post_init(self, context: Any) -> None:
        if self.roi:
            raise ParameterError("a background covers the whole image: give the step the ROI")

    def label(self) -> str:
        """A short name for lists."""
        return self.title

    def estimate(self, image: Any, rgb: bool | None = None) -> Background:
        """The background of an `Image` or an array, without its data bar, no data and filler."""
        image = as_image(image, rgb).without_data_bar()
        check_intensities(image)
        with without_counts():
            image.raster.prepare()
            return self._estimate(usable(image))

    def _estimate(self, image: Image) -> Background:
        raise NotImplementedError

    def _record(self) -> dict[str, Any]:
        options = self.model_dump(mode="json", exclude={"dark", "roi"})
        if "dark" in self.parameters():
            dark = dict(self)["dark"]
            options["dark"] = dark.record if isinstance(dark, Background) else dark
        return {"kind": self.kind, **options}

    def _spanning(self, image: Image, nodes: Array | Raster, **facts: Any) -> Background:
        """The background whose `nodes` reach from corner to corner of `image`."""
        layout = Layout.of(image)
        record = {**self._record(), **source_of(image), **facts}
        return Background(layout, [Surface.spanning(nodes, layout.size)], record)
