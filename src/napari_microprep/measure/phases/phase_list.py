"""A list of phases: thresholds, names, colours, densities and the mounting medium; and its file."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import ValidationInfo, field_validator, model_validator

from napari_microprep.engine.label_colours import MEDIUM_COLOUR, PHASE_COLOURS
from napari_microprep.engine.metadata import LabelClass
from napari_microprep.engine.paths import user_path
from napari_microprep.engine.steps.declaration import Declaration, ParameterError, did_you_mean
from napari_microprep.engine.steps.parameters import CommaSeparated, Files, parameter
from napari_microprep.measure.phases.thresholds import Thresholds, thresholds_parameter
from napari_microprep.measure.scope import Channel, channel_parameter

FILE_VERSION = 1
LISTED = ("thresholds", "names", "colours", "densities", "medium")

_FILE_MARK = "microprep_phase_list"
_PHASE_KEYS = ("name", "from", "colour", "density", "medium")
_MAXIMUM_DENSITY = 25  # osmium has 22.6


class PhaseList(Declaration):
    """The parameters that say what the phases are. A subclass labels or measures them."""

    thresholds: Thresholds = thresholds_parameter()
    names: Annotated[tuple[str, ...], CommaSeparated] = parameter(
        (), help="A name for each phase, from dark to bright, such as resin,quartz,pyrite."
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
    medium: int | None = parameter(
        None,
        ge=0,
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
        if isinstance(medium, str) and not medium.strip().isdecimal():
            names = names.split(",") if isinstance(names, str) else names
            known = [str(name).strip() for name in names] if hasattr(names, "__iter__") else []
            if medium.strip() not in known:
                hint = did_you_mean(medium, known) if known else "give its number"
                raise ValueError(f"medium: no phase is called {medium!r}; {hint}")
            values["medium"] = known.index(medium.strip()) + 1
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
        count = len(self.thresholds) + 1
        for name in ("names", "colours", "densities"):
            given = len(getattr(self, name))
            if given and self.thresholds == "auto":
                raise ValueError(f"{name} need thresholds as numbers: auto may find other phases")
            if given and given != count:
                raise ValueError(f"{name} must be {count}, one for each phase, not {given}")
        if self.thresholds != "auto" and self.medium not in (None, *range(1, count + 1)):
            raise ValueError(f"medium cannot be phase {self.medium}: the thresholds make {count}")
        return self

    def to_data(self, files: Files | None = None) -> dict[str, Any]:
        """What is not given is left out, so that a recipe from before it existed stays equal."""
        data = super().to_data(files)
        return {
            name: value
            for name, value in data.items()
            if name not in LISTED or value not in (None, [])
        }

    def listed(self) -> dict[str, Any]:
        """The values of these parameters, to give to another declaration that has them."""
        return {name: getattr(self, name) for name in LISTED}

    def classes(self, count: int | None = None) -> tuple[LabelClass, ...]:
        """The first `count` phases; by default all that are certain to exist."""
        if count is None:
            is_auto = self.thresholds == "auto"
            count = max(self.medium or 0, 2) if is_auto else len(self.thresholds) + 1
        return tuple(
            completed(
                LabelClass(
                    index + 1,
                    self.names[index] if self.names else None,
                    self.colours[index] if self.colours else None,
                    (self.densities[index] or None) if self.densities else None,
                    self.medium == index + 1,
                )
            )
            for index in range(count)
        )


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
    thresholds: Sequence[float] | float,
    *,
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
    thresholds, names, colours, densities, medium
        As in `label_phases`. The thresholds must be numbers.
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
    from napari_microprep.io.storage.atomic import atomic

    settings = PhaseList.create(
        thresholds=thresholds, names=names, colours=colours, densities=densities, medium=medium
    )
    if settings.thresholds == "auto":
        raise ValueError("a phase list needs thresholds as numbers")
    phases = [
        dict(zip(_PHASE_KEYS, (c.name, start, c.colour, c.density, c.medium), strict=True))
        for c, start in zip(settings.classes(), (None, *settings.thresholds), strict=True)
    ]
    text = json.dumps({_FILE_MARK: FILE_VERSION, "phases": phases}, indent=2, ensure_ascii=False)
    with atomic(user_path(path), overwrite=overwrite) as temporary:
        temporary.write_text(text + "\n", encoding="utf-8")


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
        `area_fractions`.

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
    from napari_microprep.io.text import is_unicode, read_text

    file: Path = user_path(path)
    text = read_text(file)
    if not is_unicode(file.read_bytes()):  # a guess at the code page could spoil the names
        raise ValueError(f"{file.name} is not in UTF-8: save it again with that encoding")
    try:
        return PhaseList.create(**_parameters(json.loads(text, object_pairs_hook=_once))).listed()
    except json.JSONDecodeError as error:
        reason = f"line {error.lineno} is not valid JSON ({error.msg})"
    except (ParameterError, ValueError, RecursionError) as error:
        reason = str(error)
    raise ValueError(f"{file.name} cannot be used as a phase list: {reason}")


def _once(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(found := dict(pairs)) < len(pairs):
        raise ValueError("a key is given twice")
    return found


def _parameters(data: Any) -> dict[str, Any]:
    if not isinstance(data, Mapping) or type(data.get(_FILE_MARK)) is not int:
        raise ValueError(f"it does not give its version under {_FILE_MARK!r}")
    if data[_FILE_MARK] > FILE_VERSION:
        raise ValueError("it was saved by a newer release: update napari-microprep")
    phases = data.get("phases")
    if not (isinstance(phases, list) and all(isinstance(each, Mapping) for each in phases)):
        raise ValueError("it holds no list under 'phases'")
    if len(phases) < 2:
        raise ValueError("it must hold at least two phases")
    for number, phase in enumerate(phases, start=1):
        if unknown := sorted(phase.keys() - set(_PHASE_KEYS)):
            hint = did_you_mean(unknown[0], _PHASE_KEYS)
            raise ValueError(f"phase {number} has the unknown key {unknown[0]!r}; {hint}")
        if (number > 1) != (type(phase.get("from")) in (int, float)):
            raise ValueError("each phase but the first needs its lowest grey level under 'from'")
        if not isinstance(phase.get("medium", False), bool):
            raise ValueError(f"'medium' of phase {number} must be true or false")
    media = [number for number, phase in enumerate(phases, start=1) if phase.get("medium")]
    if len(media) > 1:
        raise ValueError("only one phase can be the mounting medium")
    classes = [
        completed(LabelClass(number, phase.get("name"), phase.get("colour"), None, number in media))
        for number, phase in enumerate(phases, start=1)
    ]
    densities = [phase.get("density") for phase in phases]
    return {
        "thresholds": [phase["from"] for phase in phases[1:]],
        "names": [each.name for each in classes],
        "colours": [each.colour for each in classes],
        "densities": densities if any(densities) else (),
        "medium": media[0] if media else None,
    }
