"""The `background` of a correction: one that exists, or how to estimate it from each image."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

from pydantic import PlainSerializer, PlainValidator

from napari_microprep.engine.execution.job import Job, current_job
from napari_microprep.engine.image import Image
from napari_microprep.engine.steps.declaration import did_you_mean
from napari_microprep.engine.steps.parameters import Files
from napari_microprep.filters.illumination.background import Background
from napari_microprep.filters.illumination.cache import cached
from napari_microprep.filters.illumination.estimators import measured
from napari_microprep.filters.illumination.estimators.automatic.estimator import Automatic, Even
from napari_microprep.filters.illumination.estimators.base import Estimator
from napari_microprep.filters.illumination.estimators.fields.stack_periodic import Periodic, Stack
from napari_microprep.filters.illumination.estimators.gaussian import Gaussian
from napari_microprep.filters.illumination.estimators.grid_polynomial import Grid, Polynomial
from napari_microprep.filters.illumination.estimators.rolling_ball import RollingBall

ESTIMATORS: dict[str, type[Estimator]] = {
    estimator.kind: estimator
    for estimator in (Automatic, Gaussian, RollingBall, Grid, Polynomial, Stack, Periodic, Even)
}
_SHORT_FORMS = {
    "gaussian": ("size", "passes"),
    "rolling_ball": ("radius", "polarity"),
    "grid": ("grid",),
    "polynomial": ("grid",),
    "periodic": ("pitch", "origin"),
}
"""The options that may follow a kind in text, as in ``gaussian:201,3`` or ``grid:8x6``."""


def as_choice(value: Any, files: Files | None = None) -> Background | Estimator:
    """Any form of the parameter as a `Background` or an `Estimator`."""
    files = files or Files()
    try:
        if isinstance(value, Estimator):
            return value
        if isinstance(value, str):
            return _from_text(value.strip(), files)
        if isinstance(value, Mapping) and "kind" in value:
            return _from_options(dict(value), files)
        return measured.as_background(value, files)
    except OSError as error:  # so that the message says which parameter is at fault
        cause = f"{error.strerror}: {error.filename}" if error.filename else str(error)
        raise ValueError(cause) from error


def _from_text(text: str, files: Files) -> Background | Estimator:
    kind, _, rest = text.partition(":")
    kind = kind.lower().replace("-", "_")
    kind = {"automatic": "auto"}.get(kind, kind)
    if kind not in ESTIMATORS:
        if not text or not (Path(text).suffix or files.find(text).exists()):
            raise ValueError(f"{text!r} is no file and no kind; {did_you_mean(kind, ESTIMATORS)}")
        return measured.as_background(text, files)
    names, parts = _SHORT_FORMS.get(kind, ()), rest.split(",") if rest else []
    if (
        names[:1] in (("grid",), ("pitch",)) and len(parts) > 1 and "x" not in rest
    ):  # pairs, as in grid:8,6
        parts = ["x".join(parts[i : i + 2]) for i in range(0, len(parts), 2)]
    if len(parts) > len(names):
        raise ValueError(f"write this kind as {kind}:{','.join(names).upper()}".rstrip(":"))
    return ESTIMATORS[kind].from_data(dict(zip(names, parts, strict=False)), files)


def _from_options(options: dict[str, Any], files: Files) -> Background | Estimator:
    kind = str(options.pop("kind"))
    if kind in ESTIMATORS:
        return ESTIMATORS[kind].from_data(options, files)
    if kind != "measured":
        raise ValueError(f"unknown kind {kind!r}; {did_you_mean(kind, [*ESTIMATORS, 'measured'])}")
    known = set(options) <= {"blank", "dark", "finished"}
    if not (known and isinstance(options.get("blank"), str)):
        raise ValueError(
            "a measured background has the keys blank (a file), and perhaps dark and finished"
        )
    if not isinstance(finished := options.get("finished"), bool | None):
        raise ValueError(f"finished must be true or false, not {finished!r}")
    blank, dark = files.find(options["blank"]), measured.as_dark(options.get("dark"), files)
    return measured.from_blank(blank, dark=dark, finished=finished)


def with_dark(choice: Background | Estimator, dark: Any) -> Background | Estimator:
    """The same choice for a camera that records `dark` without light: a level or a frame."""
    if isinstance(choice, Estimator) and "dark" in choice.parameters():
        return choice.changed(dark=dark)
    if (dark := measured.as_dark(dark)) in (None, "auto"):
        return choice
    if isinstance(choice, Estimator):
        raise ValueError(f"{choice.name} takes no dark level: use auto, stack or periodic")
    if choice.dark is not None or choice.record.get("kind") != "measured":
        raise ValueError("this background is finished: make it again with the dark level")
    return measured.from_blank(choice.as_image(), dark=dark)


def _as_data(choice: Background | Estimator, info: Any) -> Any:
    if isinstance(choice, Background):
        return measured.as_data(choice, Files.of(info))
    options = choice.to_data(Files.of(info))
    is_plain = all(value is None for value in options.values())
    return (
        choice.kind if is_plain and choice == choice.create() else {"kind": choice.kind, **options}
    )


BackgroundParameter = Annotated[
    Background | Estimator,
    PlainValidator(lambda value, info: as_choice(value, Files.of(info))),
    PlainSerializer(_as_data),
]


def automatic_background(image: Image) -> Background:
    """For what it finds out about `image`. The user is not told of it."""
    with (current_job() or Job()).child().active():
        return background_for(Automatic.create(), image)


def tiles_in(image: Image) -> Background | None:
    """The automatic background of `image`, if that finds it to be a mosaic."""
    background = automatic_background(image)
    return background if "pitch" in background.record else None


def background_for(choice: Background | Estimator, image: Image) -> Background:
    """The background that a step with this `background` value uses for `image`."""
    if isinstance(choice, Background):
        return choice
    image = image.without_data_bar()
    return cached(image, choice, lambda: choice.estimate(image))
