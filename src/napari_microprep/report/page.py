"""Turn sections into one HTML file that holds its own pictures and needs no network."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from datetime import datetime
from importlib import resources

from napari_microprep._version import __version__
from napari_microprep.engine.execution.job import check_cancelled
from napari_microprep.report.blocks import Figures, Illustration, Plot, Section

MAXIMUM_BYTES = 9_500_000


def page(title: str, sections: Sequence[Section]) -> bytes:
    """If the page would be too large to send, it leaves out its last pictures, and says so."""
    import jinja2

    from napari_microprep.report.plots import drawn

    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["kind"] = lambda block: type(block).__name__
    text = resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    template, shown = environment.from_string(text), list(_figures(sections))
    for figures in shown:
        check_cancelled()
        figures.items = [drawn(each) if isinstance(each, Plot) else each for each in figures.items]
    values = {"title": title, "sections": sections, "version": __version__, "date": datetime.now()}
    left_out = 0
    while True:
        # A name from a file system may hold bytes that are no letters.
        html = template.render(values, left_out=left_out).encode("utf-8", "replace")
        excess = len(html) - MAXIMUM_BYTES
        if excess <= 0 or not any(figures.items for figures in shown):
            return html
        for figures in reversed(shown):
            while figures.items and excess > 0:
                last = figures.items.pop()
                assert isinstance(last, Illustration)
                excess, left_out = excess - len(last.uri), left_out + 1


def _figures(sections: Sequence[Section]) -> Iterator[Figures]:
    for section in sections:
        yield from (block for block in section.blocks if isinstance(block, Figures))
        yield from _figures(section.sections)
