import base64
import re
from html.parser import HTMLParser
from itertools import count
from xml.etree import ElementTree

import imagecodecs
import pytest

import napari_microprep as mp
from napari_microprep.engine.execution.job import Job


class Page(HTMLParser):
    """A report as its reader meets it: its text, its tables by caption, and its pictures."""

    def __init__(self, path):
        super().__init__()
        self.text, self.tags, self.tables, self.images, self._cell = "", [], [], [], ""
        self.feed(path.read_text(encoding="utf-8"))
        self.text = " ".join(self.text.split())
        assert not re.search(r"\b((?i:nan|inf)|None)\b", self.text + " ".join(self.plots()))
        assert not {"script", "link", "iframe", "b"} & {tag for tag, _ in self.tags}
        for _, attributes in self.tags:
            assert attributes.get("src", attributes.get("href", "#")).startswith(("data:", "#"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, attributes := dict(attributes)))
        self._cell = "" if tag in ("td", "th", "caption") else self._cell
        if tag == "tr":
            self.tables[-1][1].append([])
        if tag == "img":
            kind, data = attributes["src"].split(";base64,")
            self.images.append((attributes["alt"], kind, base64.b64decode(data)))

    def handle_data(self, data):
        if self.lasttag != "style":
            self.text, self._cell = f"{self.text} {data}", self._cell + data

    def handle_endtag(self, tag):
        if tag == "caption":
            self.tables.append((self._cell, []))
        elif tag in ("td", "th"):
            self.tables[-1][1][-1].append(self._cell)

    def table(self, caption, index=0):
        """The columns, by their headings."""
        rows = [rows for name, rows in self.tables if name.startswith(caption)][index]
        return {heading: list(cells) for heading, *cells in zip(*rows, strict=True)}

    def plots(self):
        """The words of each."""
        drawn = [ElementTree.fromstring(data) for _, kind, data in self.images if "svg" in kind]
        return [" ".join(e.text or "" for e in svg.iterfind(".//{*}text")) for svg in drawn]

    def picture(self, caption):
        data = next(data for alt, _, data in self.images if alt.startswith(caption))
        return imagecodecs.imread(data)


@pytest.fixture
def report(tmp_path):
    numbers = count()

    def report(steps, images, **options):
        path = tmp_path / f"report-{next(numbers)}.html"
        with Job().active() as job:
            mp.write_report(mp.Recipe(steps), images, path, **options)
        page = Page(path)
        page.job, page.size = job, path.stat().st_size
        return page

    return report
