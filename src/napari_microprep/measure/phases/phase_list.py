"""A list of phases: thresholds, names, colours, densities and the mounting medium."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import ValidationInfo, field_validator, model_validator

from napari_microprep.engine.execution.job import Job, current_job, inform
from napari_microprep.engine.image import Image
from napari_microprep.engine.label_colours import MEDIUM_COLOUR, PHASE_COLOURS
from napari_microprep.engine.metadata import LabelClass
from napari_microprep.engine.paths import user_path
from napari_microprep.engine.steps.declaration import Declaration, did_you_mean
from napari_microprep.engine.steps.parameters import GREY_LEVELS, CommaSeparated, Files, parameter
from napari_microprep.filters.objects.space import volume_parameter
from napari_microprep.measure.phases.auto_thresholds import suggest
from napari_microprep.measure.phases.distribution import Distributions
from napari_microprep.measure.phases.halos import halos_parameter
from napari_microprep.measure.phases.levels import FieldLevels, common_levels, suggest_for
from napari_microprep.measure.phases.phase_file import load_phases, save_phases
from napari_microprep.measure.phases.thresholds import (
    MOST_PHASES,
    PlaneThresholds,
    Thresholds,
    listed,
    plane_thresholds,
    thresholds_parameter,
    volume_distributions,
)
from napari_microprep.measure.scope import Channel, Scope, channel_parameter

LISTED = ("thresholds", "levels", "names", "colours", "densities", "medium")
MOST_PIXELS_SURVEYED = 100_000_000

_MAXIMUM_DENSITY = 25  # osmium has 22.6


class PhaseList(Declaration):
    """The parameters that say what the phases are. A subclass labels or measures them."""

    thresholds: Thresholds = thresholds_parameter()
    names: Annotated[tuple[str, ...], CommaSeparated] = parameter(
        (),
        help="A name for each phase, from dark to bright, such as resin,quartz,pyrite. "
        "Ranges of grey that have one name are one phase.",
    )
    levels: Annotated[tuple[float, ...], CommaSeparated] = parameter(
        (),
        unit=GREY_LEVELS,
        advanced=True,
        help="With auto: the usual grey of each phase, which tells the phases apart in an image "
        "that lacks some of them. The window and a batch find these by themselves.",
    )
    colours: Annotated[tuple[str, ...], CommaSeparated] = parameter(
        (), advanced=True, help="A colour for each phase, such as #202020,#2f9be0,#e8c33a."
    )
    densities: Annotated[tuple[float, ...], CommaSeparated] = parameter(
        (),
        unit="g/cm³",
        advanced=True,
        help="A density for each phase, which gives weight fractions. 0 is not known, "
        "and will do for the mounting medium.",
    )
    medium: int | str | None = parameter(
        None,
        label="Mounting medium",
        advanced=True,
        help="The number or name of the phase that is the mounting medium, such as resin. "
        "Fractions are then of the other phases.",
    )
    phase_list: str | None = parameter(
        None,
        exclude=True,
        advanced=True,
        help="A saved phase list, which gives the thresholds, names, colours, densities "
        "and medium.",
    )
    channel: Channel = channel_parameter()
    whole_frame: bool = parameter(
        False,
        label="Measure the padding too",
        advanced=True,
        help="Count what looks like padding round the picture, which is otherwise left out.",
    )
    remove_halos: bool | None = halos_parameter()
    volume: bool | None = volume_parameter()

    @model_validator(mode="before")
    @classmethod
    def _expanded(cls, values: Any, info: ValidationInfo) -> Any:
        values = dict(values)
        if path := values.pop("phase_list", None):
            given = [name for name in LISTED if _is_given(values.get(name))]
            if given:
                raise ValueError(f"phase_list and {given[0]} cannot both be given")
            values |= read_phase_list(Files.of(info).find(str(path)))
        medium, names = values.get("medium"), values.get("names", ())
        if isinstance(medium, str) and medium.strip().lstrip("-").isdecimal():
            values["medium"] = int(medium)
        elif isinstance(medium, str):
            names = names.split(",") if isinstance(names, str) else names
            known = [str(name).strip() for name in names] if hasattr(names, "__iter__") else []
            if known or _is_given(values.get("thresholds")):  # else a label image has the names
                values["medium"] = _number_of(medium, {n: known.index(n) + 1 for n in known})
        return values

    @field_validator("densities", mode="before")
    @classmethod
    def _unknown_as_zero(cls, value: Any) -> Any:
        return [each or 0 for each in value] if isinstance(value, list | tuple) else value

    @field_validator("densities")
    @classmethod
    def _plausible(cls, densities: tuple[float, ...]) -> tuple[float, ...]:
        if wrong := [each for each in densities if not 0 <= each <= _MAXIMUM_DENSITY]:
            raise ValueError(
                f"densities must be in g/cm³, from 0 to {_MAXIMUM_DENSITY}, not {wrong[0]:g}"
            )
        return densities

    @field_validator("colours")
    @classmethod
    def _hexadecimal(cls, colours: tuple[str, ...]) -> tuple[str, ...]:
        if wrong := [each for each in colours if not re.fullmatch("#?[0-9a-fA-F]{6}", each)]:
            raise ValueError(f"colours must be written like #e8833a, not {wrong[0]!r}")
        return tuple("#" + each.removeprefix("#").lower() for each in colours)

    @model_validator(mode="after")
    def _one_for_each_phase(self) -> Self:
        if isinstance(self.medium, int) and self.medium < 0:
            raise ValueError(f"medium must be the number or name of a phase, not {self.medium}")
        if self.levels and self.thresholds != "auto":
            raise ValueError("levels are for automatic thresholds: give one or the other")
        if any(low >= high for low, high in pairwise(self.levels)):
            raise ValueError(f"levels must rise from each to the next: {listed(self.levels)}")
        if (count := self.range_count) is None:
            return self
        if not 2 <= count <= MOST_PHASES:
            raise ValueError(f"there must be 2 to {MOST_PHASES} phases, not {count}")
        for name in ("names", "colours", "densities"):
            if (given := len(getattr(self, name))) not in (0, count):
                raise ValueError(f"{name} must be {count}, one for each phase, not {given}")
        is_of_greys = self.levels or self.thresholds != "auto"  # labels may have any ids
        if is_of_greys and self.medium not in (None, *range(1, count + 1)):
            raise ValueError(f"medium cannot be phase {self.medium}: the thresholds make {count}")
        for phase, density in zip(
            self.ranges() if self.names else (), self.densities, strict=False
        ):
            if density not in (0, phase.density):
                raise ValueError(f"densities: {phase.name} is one phase, so it has one density")
        return self

    def listed(self) -> dict[str, Any]:
        """The values of the list, to give to another declaration that has them."""
        return {name: getattr(self, name) for name in LISTED}

    def shared(self) -> dict[str, Any]:
        """The list, and where and how its phases are looked for."""
        where = {"channel": self.channel, "whole_frame": self.whole_frame, "roi": self.roi}
        return self.listed() | where | {"remove_halos": self.removes_halos(), "volume": self.volume}

    def removes_halos(self) -> bool:
        """Thresholds that were given as numbers keep their plain meaning, unless asked."""
        return self.thresholds == "auto" if self.remove_halos is None else self.remove_halos

    @property
    def range_count(self) -> int | None:
        """How many ranges of grey there are; None if that is left to the histogram."""
        if self.thresholds != "auto":
            return len(self.thresholds) + 1
        return len(self.levels or self.names or self.colours or self.densities) or None

    def medium_among(self, classes: Sequence[LabelClass] = ()) -> int | None:
        """The number of the medium, which may be given by the name of one of `classes`."""
        if not isinstance(self.medium, str):
            return self.medium
        return _number_of(self.medium, {phase.name: phase.id for phase in classes if phase.name})

    def ranges(self, count: int | None = None) -> tuple[LabelClass, ...]:
        """The phase of each of `count` ranges; by default of all that are certain to exist.

        Ranges of one name have the number and the colour of the first of them.
        """
        medium = self.medium_among() or 0
        count = count or self.range_count or max(medium, 2)
        phases = []
        for index in range(count):
            name = self.names[index] if self.names else ""
            alike = [i for i, other in enumerate(self.names) if name and other == name] or [index]
            known = [self.densities[i] for i in alike] if self.densities else []
            colour = self.colours[alike[0]] if self.colours else None
            is_medium = medium - 1 in alike
            phase = LabelClass(alike[0] + 1, name, colour, max(known, default=0) or None, is_medium)
            phases.append(completed(phase))
        return tuple(phases)

    def classes(self, count: int | None = None) -> tuple[LabelClass, ...]:
        """Each phase of `ranges` once."""
        return tuple(dict.fromkeys(self.ranges(count)))

    def named(self, classes: Sequence[LabelClass]) -> list[LabelClass]:
        """The `classes` of a label image, under the names, colours and densities of this list."""
        given: dict[str, Any] = {
            "name": self.names,
            "colour": self.colours,
            "density": self.densities,
        }
        if self.range_count not in (None, len(classes)) and any(given.values()):
            raise ValueError(f"these labels are {len(classes)} phases, not {self.range_count}")
        return [
            replace(phase, **{key: own[i] for key, own in given.items() if own and own[i]})
            for i, phase in enumerate(classes)
        ]

    def within(self, scope: Scope) -> Scope:
        """The part of `scope` that shows the specimen. A map with classes has said which it is."""
        is_declared = self.medium == 0 or any(phase.id > 1 for phase in scope.image.classes)
        return scope if self.whole_frame or is_declared else scope.specimen()

    def thresholds_in(
        self, scope: Scope, distributions: Distributions | None = None
    ) -> PlaneThresholds:
        """As numbers, for each plane."""
        count, levels = self.range_count, self.levels
        return plane_thresholds(self.thresholds, scope, distributions, count=count, levels=levels)

    def needs_all_fields(self) -> bool:
        """Whether a batch has to make one list of the phases that its fields hold."""
        return self.thresholds == "auto" and not self.levels

    def survey_field(self, image: Image) -> list[FieldLevels]:
        """The levels of each time point. Labels, and channels side by side, have no one list."""
        scope = Scope(image, self.roi, self.channel)
        grey = scope.image
        if grey.labels or ("C" in grey.axes and grey.shape[grey.axes.index("C")] > 1):
            return []
        with (current_job() or Job()).child().active():  # measuring the field says it all again
            scope = self.within(scope)
            scope = scope.sampled() if scope.size > MOST_PIXELS_SURVEYED else scope
            fields = []
            for volume, whole in volume_distributions(scope):
                asked = found = suggest_for(volume, whole, None)
                if self.range_count not in (None, len(found.levels)):
                    asked = suggest(volume, whole, self.range_count)
                fields.append(FieldLevels(found, asked, *whole.medians(())))
        return fields

    def for_all_fields(self, surveys: Sequence[list[FieldLevels]]) -> Self:
        """The same with one list of phases, from what `survey_field` gave for each field."""
        fields = [field for survey in surveys for field in survey]
        if not (levels := fields and common_levels(fields, self.range_count)):
            return self
        inform(f"All fields have one list of {len(levels)} phases, near grey {listed(levels)}.")
        return self.changed(levels=levels)


def _number_of(name: str, numbers: Mapping[str, int]) -> int:
    if name.strip() not in numbers:
        hint = did_you_mean(name, numbers) if numbers else "give its number"
        raise ValueError(f"medium: no phase is called {name!r}; {hint}")
    return numbers[name.strip()]


def _is_given(value: Any) -> bool:
    return value is not None and str(value) not in ("auto", "()", "[]", "")


def completed(phase: LabelClass, noun: str = "Phase") -> LabelClass:
    """`phase` with the usual name and colour of its id, where it has none."""
    name = phase.name or f"{noun} {phase.id}"
    usual = MEDIUM_COLOUR if phase.medium else PHASE_COLOURS[(phase.id - 1) % len(PHASE_COLOURS)]
    colour = phase.colour or usual
    return LabelClass(phase.id, name, colour, phase.density, phase.medium)


def write_phase_list(
    path: str | os.PathLike[str],
    thresholds: Sequence[float] | float | Literal["auto"],
    *,
    levels: Sequence[float] = (),
    names: Sequence[str] = (),
    colours: Sequence[str] = (),
    densities: Sequence[float | None] = (),
    medium: int | str | None = None,
    overwrite: bool = False,
) -> None:
    """Save a list of phases as a JSON file, to use on other images.

    Parameters
    ----------
    path
        The file to write.
    thresholds, levels, names, colours, densities, medium
        As in `label_phases`. Automatic thresholds need `levels`.
    overwrite
        Whether a file of that name may be replaced.

    See Also
    --------
    read_phase_list

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_phase_list(f"{folder}/ore.json", [48], names=["resin", "ore"], medium="resin")
    ...     read_phase_list(f"{folder}/ore.json")["medium"]
    1
    """
    looks = {"names": names, "colours": colours, "densities": densities, "medium": medium}
    settings = PhaseList.create(thresholds=thresholds, levels=levels, **looks)
    if settings.thresholds == "auto" and not settings.levels:
        raise ValueError("a phase list needs thresholds as numbers, or the levels of its phases")
    starts = () if settings.thresholds == "auto" else settings.thresholds
    save_phases(user_path(path), settings.ranges(), starts, settings.levels, overwrite=overwrite)


def read_phase_list(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Load a list of phases that `write_phase_list` or the Measure widget saved.

    Parameters
    ----------
    path
        The file to read.

    Returns
    -------
    dict
        The arguments thresholds, names, colours, densities and medium of `label_phases` and
        `area_fractions`; and levels, if the thresholds are automatic.

    See Also
    --------
    write_phase_list

    Examples
    --------
    >>> from tempfile import TemporaryDirectory
    >>> with TemporaryDirectory() as folder:
    ...     write_phase_list(f"{folder}/ore.json", [40], names=["resin", "ore"], medium="resin")
    ...     phases = read_phase_list(f"{folder}/ore.json")
    >>> phases["thresholds"], phases["names"], phases["medium"]
    ((40.0,), ('resin', 'ore'), 1)
    """
    file = user_path(path)
    try:
        phases, where = load_phases(file)
        phases = [completed(phase) for phase in phases]
        densities = [phase.density for phase in phases]
        listed = PhaseList.create(
            **where,
            names=[phase.name for phase in phases],
            colours=[phase.colour for phase in phases],
            densities=densities if any(densities) else (),
            medium=next((phase.id for phase in phases if phase.medium), None),
        ).listed()
    except ValueError as error:
        raise ValueError(f"{file.name} cannot be used as a phase list: {error}") from None
    return {name: value for name, value in listed.items() if name != "levels" or value}
