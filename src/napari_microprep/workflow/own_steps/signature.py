"""The parameters of a step, from the signature and the docstring of a function."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Annotated, Any

from pydantic import AfterValidator
from pydantic.fields import FieldInfo

from napari_microprep.engine.steps.parameters import parameter

_NUMBER = Annotated[int | float, AfterValidator(lambda x: int(x) if x == int(x) else x)]
"""For a bare default such as ``size=3``, which does not say whether 2.5 is allowed."""


def fields_of(function: Callable[..., Any]) -> dict[str, tuple[Any, FieldInfo]]:
    """The type and the field of each parameter after the pixels."""
    import docstring_parser

    given = list(inspect.signature(function).parameters.values())
    if not given:
        raise ValueError("a step's function must take the pixels as its first argument")
    described = docstring_parser.parse(inspect.getdoc(function) or "").params
    helps = {item.arg_name: " ".join((item.description or "").split()) for item in described}
    fields = {}
    for each in given[1:]:
        if each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            continue
        field = each.default
        if not isinstance(field, FieldInfo):
            text = helps.get(each.name) or f"{each.name.replace('_', ' ').capitalize()}."
            field = parameter(... if field is each.empty else field, help=text)
        fields[each.name] = _type_of(each, field.default, function), field
    return fields


def _type_of(given: inspect.Parameter, default: Any, function: Callable[..., Any]) -> Any:
    if isinstance(given.annotation, str):  # one at a time: the pixels' type need not be importable
        return eval(given.annotation, getattr(inspect.unwrap(function), "__globals__", {}))
    if given.annotation is not given.empty:
        return given.annotation
    if isinstance(default, bool | float | str):
        return type(default)
    return _NUMBER if isinstance(default, int) or given.default is given.empty else Any
