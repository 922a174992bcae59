"""What steps and measurements share: a name, help, checked parameters and a ROI."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from dataclasses import field as dataclass_field
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self, get_args

import numpy as np
from pydantic import BaseModel, ConfigDict, PrivateAttr, ValidationError
from pydantic.fields import FieldInfo

from napari_microprep.engine.reference import Reference
from napari_microprep.engine.result_roi import ResultRoi
from napari_microprep.engine.steps.inputs import Input
from napari_microprep.engine.steps.packages import package_of
from napari_microprep.engine.steps.parameters import Files, Rois, parameter

if TYPE_CHECKING:
    from napari_microprep.engine.image import Image

_LISTED = 12
_WHERE = ("only_channel", "roi")


class ParameterError(ValueError):
    """A parameter is unknown, missing or wrong. `parameter` is its name, if one is to blame."""

    def __init__(self, message: str, parameter: str | None = None) -> None:
        super().__init__(message)
        self.parameter = parameter


@dataclass(frozen=True)
class _Origin:
    """The files that parameters were read from. They do not tell two declarations apart."""

    paths: tuple[Path, ...] = dataclass_field(default=(), compare=False)


class Declaration(BaseModel):
    """An immutable set of parameters. Subclasses that set `name` appear in the catalogue.

    The docstring of a subclass is its help, and its first line the one-line explanation.
    Build instances with `create`, which words errors for users.
    """

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        allow_inf_nan=False,
        arbitrary_types_allowed=True,
        validate_default=True,
        coerce_numbers_to_str=True,  # a channel may be given by its index
        defer_build=True,  # `microprep --help` needs the fields but no validator
    )

    name: ClassVar[str]
    """The key in a recipe; with hyphens, the command."""
    title: ClassVar[str]
    takes_roi: ClassVar[bool] = True
    """False for what can only concern the whole image; widgets then offer no ROI."""
    calibrates: ClassVar[bool] = False
    """Whether it only describes the image, as a scale does, and changes no pixel."""

    roi: Rois = parameter((), label="ROI", help="Work only inside these regions.")
    _origin: _Origin = PrivateAttr(default_factory=_Origin)

    @classmethod
    def __pydantic_init_subclass__(cls, **kwargs: Any) -> None:
        if "name" in vars(cls) and "title" not in vars(cls):
            cls.title = cls.name.replace("_", " ").capitalize()

    @classmethod
    def help(cls) -> str:
        return inspect.cleandoc(cls.__doc__ or f"Run {cls.name}.")

    @classmethod
    def summary(cls) -> str:
        return cls.help().partition("\n")[0]

    @classmethod
    def parameters(cls) -> dict[str, FieldInfo]:
        """The fields in the order shown, without those that say where to work."""
        return {name: field for name, field in cls.model_fields.items() if name not in _WHERE}

    @classmethod
    def create(cls, /, **values: Any) -> Self:
        """Check `values`; raise `ParameterError` with one plain line if they will not do."""
        if isinstance(values.get("roi"), list) and not values["roi"]:
            raise ParameterError("the ROI is empty: give at least one region, or None", "roi")
        return cls.from_data(values, Files())

    @classmethod
    def from_data(cls, values: Mapping[str, Any], files: Files) -> Self:
        """As `create`, for values whose paths are relative to ``files.folder``."""
        plain = {k: v.item() if isinstance(v, np.generic) else v for k, v in values.items()}
        for name, kinds in _kinds_of_fields(cls):
            value = plain.get(name)
            if isinstance(value, bool) and bool not in kinds:  # pydantic would take true for 1
                raise ParameterError(f"{name} cannot be {str(value).lower()}", name)
            if files.results is not None and Input in kinds:
                plain |= _long_reference(name, value)
        earlier = len(files.found)
        try:
            made = cls.model_validate(plain, context=files)
        except ValidationError as error:
            raise cls._explain(error) from None
        if read := [*files.found[earlier:], *_files_of(list(plain.values()))]:
            made._origin = _Origin(tuple(path.absolute() for path in read))
        return made

    def to_data(self, files: Files | None = None) -> dict[str, Any]:
        """The parameters as plain data. Defaults are spelt out, so later ones cannot differ."""
        data = self.model_dump(mode="json", context=files)
        where = {name: data.pop(name, None) for name in _WHERE}
        return data | {name: value for name, value in where.items() if value}

    def to_entry(self, files: Files | None = None) -> dict[str, Any]:
        """What stands under its name in a recipe: `to_data`, and the package that declares it."""
        package = package_of(type(self))
        return self.to_data(files) | ({"package": package} if package else {})

    def inputs(self) -> dict[str, Input]:
        """The parameters that are further images."""
        return {name: value for name, value in vars(self).items() if isinstance(value, Input)}

    def changed(self, **values: Any) -> Self:
        """A checked copy with other values."""
        twin = self.from_data({**dict(self), **values}, Files())
        twin._origin = _Origin(tuple(dict.fromkeys(self._origin.paths + twin._origin.paths)))
        return twin

    def files(self) -> list[Path]:
        """The files that its parameters came from, which no result may replace."""
        paths = list(self._origin.paths)
        for _, value in self:
            if isinstance(value, Declaration):
                paths += value.files()
            elif isinstance(value, Input) and (image := value.pixels) is not None:
                paths += image.files or filter(None, [image.path])
                paths += [path for step in image.steps for path in step.files()]
        for _, reference in self.references():
            paths += [path for step in reference.steps or () for path in step.files()]
        return list(dict.fromkeys(paths))

    def references(self) -> list[tuple[str, Reference]]:
        """The other results that it reads, each after the name of its parameter."""
        found = [(name, value.identity) for name, value in self if isinstance(value, Input)]
        found += [("roi", roi.reference) for roi in self.roi if isinstance(roi, ResultRoi)]
        return [(name, each) for name, each in found if isinstance(each, Reference)]

    def bound(self, given: Image, result_of: Callable[[Reference], Image]) -> Self:
        """Ready to work on `given`: with the pixels of each result that it names."""
        return self._with_references(
            lambda reference: Input.of_result(reference, result_of(reference), given),
            lambda reference: ResultRoi.of(reference).bound(result_of(reference), given),
        )

    def unbound(self, name_of: Callable[[Reference], str] = lambda each: each.name) -> Self:
        """With only the name of each result that it reads, or else what `name_of` calls it."""

        def named(reference: Reference) -> Reference:
            return replace(reference, name=name_of(reference), steps=None)

        twin = self._with_references(
            lambda reference: Input(None, named(reference)),
            lambda reference: ResultRoi.of(named(reference)),
        )
        return self if twin == self else twin

    def _with_references(
        self, as_input: Callable[[Reference], Input], as_roi: Callable[[Reference], ResultRoi]
    ) -> Self:
        if not (references := self.references()):
            return self
        inputs = {name: as_input(each) for name, each in references if name != "roi"}
        rois = tuple(as_roi(r.reference) if isinstance(r, ResultRoi) else r for r in self.roi)
        return self.model_copy(update={**inputs, "roi": rois})

    @classmethod
    def _explain(cls, error: ValidationError) -> ParameterError:
        problems = error.errors()
        # A misspelt name also leaves the right one missing; the spelling is the cause.
        problem = next((p for p in problems if p["type"] == "extra_forbidden"), problems[0])
        words = [p for p in problems if p["type"] == "literal_error" and p is not problem]
        name = str(problem["loc"][0]) if problem["loc"] else None
        text = problem["msg"].removeprefix("Value error, ")
        if problem["type"] == "extra_forbidden":
            text = (
                f"{cls.name} has no parameter {name!r}; {did_you_mean(str(name), cls.model_fields)}"
            )
        elif problem["type"] == "missing":
            text = f"{cls.name} needs a value for {name}"
        elif text.startswith("Input should"):
            given = repr(problem["input"])[:60]
            wanted = text.removeprefix("Input should").partition(", unable to")[0]
            if words and words[0]["loc"][0] == name:  # a number or a word, such as "auto"
                wanted += f" or {words[0]['ctx']['expected']}"
            text = f"{name} must{wanted}, not {given}"
        elif name is not None and not text.startswith(name):
            text = f"{name}: {text}"
        return ParameterError(text, name)


@lru_cache(maxsize=256)
def _kinds_of_fields(declared: type[Declaration]) -> list[tuple[str, tuple[Any, ...]]]:
    fields = declared.model_fields.items()
    return [(name, (field.annotation, *get_args(field.annotation))) for name, field in fields]


def _files_of(value: Any) -> list[Path]:
    """Those behind what was given already opened: an image as a ROI, a background, a model."""
    if isinstance(value, list | tuple):
        return [path for item in value for path in _files_of(item)]
    if isinstance(several := getattr(value, "files", None), tuple) and several:
        return list(several)
    return [path] if isinstance(path := getattr(value, "path", None), Path) else []


def _long_reference(name: str, value: Any) -> dict[str, Input]:
    """The image parameter `name`, if `value` is such as ``{result: image, channel: DAPI}``."""
    if not (isinstance(value, Mapping) and "result" in value):
        return {}
    try:
        return {name: Input(None, Reference.parse(value))}
    except ValueError as error:
        raise ParameterError(f"{name}: {error}", name) from None


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """The end of a message about an unknown name: the closest valid one, or some of them."""
    import difflib

    names = sorted(choices)
    close = difflib.get_close_matches(word.lower(), names, n=1, cutoff=0.5)
    if close:
        return f"did you mean {close[0]!r}?"
    more = f" and {len(names) - _LISTED} more" if len(names) > _LISTED else ""
    return f"choose from {', '.join(names[:_LISTED])}{more}"
