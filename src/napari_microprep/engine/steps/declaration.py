"""What steps and measurements share: a name, help, checked parameters and a ROI."""

from __future__ import annotations

import inspect
from collections.abc import Iterable, Mapping
from typing import Any, ClassVar, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, ValidationError
from pydantic.fields import FieldInfo

from napari_microprep.engine.steps.inputs import Input
from napari_microprep.engine.steps.parameters import Files, Rois, parameter

_WHERE = ("only_channel", "roi")


class ParameterError(ValueError):
    """A parameter is unknown, missing or wrong. `parameter` is its name, if one is to blame."""

    def __init__(self, message: str, parameter: str | None = None) -> None:
        super().__init__(message)
        self.parameter = parameter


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

    roi: Rois = parameter((), label="ROI", help="Work only inside these regions.")

    @classmethod
    def __pydantic_init_subclass__(cls, **kwargs: Any) -> None:
        if "name" in vars(cls) and "title" not in vars(cls):
            cls.title = cls.name.replace("_", " ").capitalize()

    @classmethod
    def help(cls) -> str:
        return inspect.cleandoc(cls.__doc__ or "")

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
        for name, field in cls.model_fields.items():  # pydantic would take true for 1
            if isinstance(plain.get(name), bool) and field.annotation is not bool:
                raise ParameterError(f"{name} cannot be {str(plain[name]).lower()}", name)
        try:
            return cls.model_validate(plain, context=files)
        except ValidationError as error:
            raise cls._explain(error) from None

    def to_data(self, files: Files | None = None) -> dict[str, Any]:
        """The parameters as plain data. Defaults are spelt out, so later ones cannot differ."""
        data = self.model_dump(mode="json", context=files)
        where = {name: data.pop(name, None) for name in _WHERE}
        return data | {name: value for name, value in where.items() if value}

    def inputs(self) -> dict[str, Input]:
        """The parameters that are further images."""
        return {name: value for name, value in self if isinstance(value, Input)}

    def changed(self, **values: Any) -> Self:
        """A checked copy with other values."""
        return self.from_data({**dict(self), **values}, Files())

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


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """The end of a message about an unknown name: the closest valid one, or all of them."""
    import difflib

    names = sorted(choices)
    close = difflib.get_close_matches(word.lower(), names, n=1, cutoff=0.5)
    return f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(names)}"
