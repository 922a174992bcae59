"""All that matplotlib draws. Without pyplot, no window opens and no back end is chosen."""

from __future__ import annotations

import io
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import cycle
from typing import Any, BinaryIO

import matplotlib as mpl
from matplotlib import ticker
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from napari_microprep.engine.execution.job import warn
from napari_microprep.engine.label_colours import as_bytes
from napari_microprep.engine.raster import Array
from napari_microprep.report.blocks import Illustration, Plot
from napari_microprep.report.pictures import data_uri

_SIZE = 4.4, 3.1
_LONGEST_NAME, _LONGEST_LEGEND = 32, 16
_MOST_TICKS, _LETTERS_ACROSS = 24, 50
_MAP_INCHES = 7
_PALEST = 0.7
_STYLE: Any = {
    "font.size": 9,
    "font.sans-serif": ["DejaVu Sans", "Arial", "Helvetica"],
    "text.parse_math": False,  # a $ in a name is only a $
    "svg.fonttype": "none",  # the browser then finds a font for any script
    "svg.hashsalt": "microprep",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "grid.color": "#e4e7eb",
    "legend.frameon": False,
}
_settings = threading.Lock()


@contextmanager
def _styled() -> Iterator[list[warnings.WarningMessage]]:
    """Our settings in place of the user's. Yields the warnings of letters that the font lacks."""
    defaults: Any = {k: v for k, v in mpl.rcParamsDefault.items() if k != "backend"}
    with _settings, mpl.rc_context(defaults | _STYLE), warnings.catch_warnings(record=True) as seen:
        warnings.filterwarnings("always", "Glyph")
        yield seen


def _label(name: str) -> str:
    """XML has no place for control characters, and a plot none for a long name."""
    name = "".join(letter if letter.isprintable() else " " for letter in name)
    return name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 1] + "…"


def _add_legend(figure: Figure, handles: Sequence[Any], names: Sequence[str], **place: Any) -> None:
    # The names are set afterwards, since matplotlib hides one that starts with an underscore.
    legend = figure.legend(handles, [""] * len(handles), **place)
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set_text(_label(name))


def drawn(plot: Plot) -> Illustration:
    """`plot` as a vector picture."""
    with _styled():
        names = [curve.name for curve in plot.curves if curve.name]
        longest = max((len(_label(name)) for name in names), default=0)
        columns = max(min(len(names), 4, 54 // (longest + 6)), 1)
        if len(names) > _LONGEST_LEGEND:
            names, plot = [], plot._replace(caption=f"{plot.caption} (colours as in the tables)")
        width, height = _SIZE[0], _SIZE[1] + 0.2 * max(-(-len(names) // columns) - 1, 0)
        figure = Figure((width, height), layout="constrained")
        axes = figure.subplots()
        handles = _draw_curves(axes, plot)
        _set_scales(axes, plot)
        if names:
            options = {"ncols": columns, "columnspacing": 1.2, "handlelength": 1.5}
            _add_legend(figure, handles, names, loc="outside lower center", **options)
        file = io.BytesIO()
        figure.savefig(file, format="svg", metadata=dict.fromkeys(("Date", "Creator")))
    return Illustration(data_uri("image/svg+xml", file.getvalue()), plot.caption, width / height)


def _on_white(colour: str) -> tuple[float, ...]:
    """A pale phase is clear on a map, and its curve would not be on paper."""
    rgb = as_bytes([colour])[0] / 255
    return tuple(rgb * _PALEST / max(rgb @ (0.3, 0.59, 0.11), _PALEST))


def _draw_curves(axes: Any, plot: Plot) -> list[Any]:
    handles = []
    # Markers and dashes separate the curves in a grey print.
    looks = zip(cycle("os^Dv"), cycle(["-", "--", "-.", ":"]))
    for curve, (marker, dashes) in zip(plot.curves, looks, strict=False):
        if plot.style == "bars":
            handles.append(axes.stairs(curve.y, curve.x, fill=True, color=curve.colour))
            continue
        if plot.style == "groups":
            dots = {
                "fmt": "o",
                "color": curve.colour,
                "markersize": 4 if len(plot.ticks) < 30 else 2,
            }
            errors = list(zip(*curve.errors, strict=True)) or None
            handles.append(axes.errorbar(curve.x, curve.y, errors, **dots))
            continue
        handles += axes.plot(
            curve.x,
            curve.y,
            color=_on_white(curve.colour),
            linestyle="none" if plot.style == "points" else dashes,
            marker="" if plot.style == "lines" else marker,
            markersize=4 if len(curve.x) < 60 else 2,
            clip_on=False,
        )
    return handles


def _set_scales(axes: Any, plot: Plot) -> None:
    axes.set(xlabel=_label(plot.x_label) if plot.style == "bars" else plot.x_label)
    is_signed = any(y < 0 for curve in plot.curves for y in curve.y)
    axes.set(ylabel=plot.y_label, ylim=(None if is_signed else 0, plot.top))
    axes.grid(True)
    if plot.ticks:
        every = -(-len(plot.ticks) // _MOST_TICKS)
        names = list(map(_label, plot.ticks[::every]))
        is_crowded = len(names) * (max(map(len, names)) + 2) > _LETTERS_ACROSS
        axes.set_xticks(range(0, len(plot.ticks), every), names, rotation=90 * is_crowded)
        axes.set_xlim(-0.6, len(plot.ticks) - 0.4)
        axes.grid(False, axis="x")
    if plot.log_x:
        axes.set_xscale("log")
        low, high = axes.get_xlim()
        steps = range(1, 10) if high < 5 * low else (1, 2, 5) if high < 300 * low else (1,)
        axes.xaxis.set_major_locator(ticker.LogLocator(subs=tuple(steps)))
        axes.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:,g}"))
        axes.xaxis.set_minor_formatter(ticker.NullFormatter())
    if plot.style in ("points", "bars"):  # fields and counts are whole numbers
        axis = axes.xaxis if plot.style == "points" else axes.yaxis
        axis.set_major_locator(ticker.MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))


def save_map(
    file: BinaryIO,
    kind: str,
    rgb: Array,
    *,
    aspect: float,
    bar: tuple[float, str],
    legend: Sequence[tuple[str, str]],
    note: str,
) -> None:
    """Write `rgb` with the legend beside it and the scale bar below it, so that none is hidden."""
    width, height = _MAP_INCHES * min(aspect, 1), _MAP_INCHES / max(aspect, 1)
    with _styled() as missing:
        figure = Figure((width, height))
        axes = figure.add_axes((0, 0, 1, 1), xticks=[], yticks=[])
        axes.imshow(rgb, extent=(0, 1, 0, 1), aspect="auto", interpolation="none")
        axes.spines[:].set(visible=True, color="#808080", linewidth=0.5)
        y = -0.16 / height
        line = {"color": "black", "linewidth": 4, "solid_capstyle": "butt", "clip_on": False}
        axes.plot((0, bar[0]), (y, y), scalex=False, scaley=False, **line)  # type: ignore[arg-type]
        axes.text(bar[0] + 0.08 / width, y, f"{bar[1]}      {note}".strip(), va="center", size=11)
        if legend:
            patches = [Patch(facecolor=colour, edgecolor="#404040") for colour, _ in legend]
            names = [name for _, name in legend]
            place = {"loc": "upper left", "bbox_to_anchor": (1, 1), "ncols": -(-len(names) // 24)}
            _add_legend(figure, patches, names, fontsize=11, **place)
        dpi = max(max(rgb.shape[:2]) / _MAP_INCHES, 150)
        figure.savefig(file, format=kind, dpi=dpi, bbox_inches="tight", pad_inches=0.12)
    if kind != "svg" and any("Glyph" in str(each.message) for each in missing):
        warn("The font lacks some letters of the legend: save the picture as .svg to keep them")
