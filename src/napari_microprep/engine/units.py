"""Lengths and times as files spell them."""

from __future__ import annotations

import math
import re

_MICROMETRES = {
    **dict.fromkeys(("pm", "picometer"), 1e-6),
    **dict.fromkeys(("å", "angstrom", "ångström"), 1e-4),
    **dict.fromkeys(("nm", "nanometer"), 1e-3),
    **dict.fromkeys(("um", "micron", "micrometer"), 1.0),
    **dict.fromkeys(("mm", "millimeter"), 1e3),
    **dict.fromkeys(("cm", "centimeter"), 1e4),
    **dict.fromkeys(("m", "meter"), 1e6),
}
_SECONDS = {
    **dict.fromkeys(("ns", "nanosecond"), 1e-9),
    **dict.fromkeys(("us", "microsecond"), 1e-6),
    **dict.fromkeys(("ms", "msec", "millisecond"), 1e-3),
    **dict.fromkeys(("s", "sec", "second"), 1.0),
    **dict.fromkeys(("min", "minute"), 60.0),
    **dict.fromkeys(("h", "hr", "hour"), 3600.0),
}
# The micro sign comes in many code pages, and often in the wrong one.
_MICRO = re.compile(r"^(?:[^\x00-\x7f]{1,3}|\?)(?=[ms]$)")
_ESCAPE = re.compile(r"\\u([0-9a-fA-F]{4})")
_QUANTITY = re.compile(r"\s*([-+]?[0-9.,]+(?:[eE][-+]?[0-9]+)?)\s*(\S+)\s*")


def positive(value: object) -> float | None:
    """`value` as a finite number above zero, if it is one; a decimal comma is understood."""
    try:
        number = float(str(value).replace(",", "."))
    except ValueError:
        return None
    return number if 0 < number < math.inf else None


def micrometres(value: object, unit: object) -> float | None:
    """A length; None if `value` is not positive or `unit` is none that microscopes use."""
    return _converted(value, unit, _MICROMETRES)


def seconds(value: object, unit: object) -> float | None:
    """A duration; None if it is not one."""
    return _converted(value, unit, _SECONDS)


def length_in(text: str) -> float | None:
    """The micrometres in a text such as ``100nm`` or ``2.615 µm``."""
    match = _QUANTITY.fullmatch(text[:100])
    return micrometres(*match.groups()) if match else None


def pixel_size_of(height: float | None, width: float | None) -> tuple[float, float] | None:
    """Both sides of a pixel; one that is not given equals the other."""
    height, width = height or width, width or height
    return (height, width) if height and width else None


def _converted(value: object, unit: object, factors: dict[str, float]) -> float | None:
    name = _ESCAPE.sub(lambda match: chr(int(match[1], 16)), str(unit).strip())
    name = _MICRO.sub("u", name.lower()).replace("metre", "meter")
    factor = factors.get(name) or (factors.get(name.removesuffix("s")) if len(name) > 3 else None)
    number = positive(value)
    # Rounded, so that 3.3724e-6 m does not become 3.3724000000000003 micrometres.
    return positive(f"{number * factor:.15g}") if number and factor else None
