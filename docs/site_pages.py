"""A MkDocs hook: the README is the site's first page, and its table of pages is the menu."""

import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
OUTSIDE = {"README.md": "index.md", **{name: name for name in ("CONTRIBUTING.md", "CHANGELOG.md")}}


def on_config(config):
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    pages = re.findall(r"^\| \[(.+?)\]\((?:docs/)?(\S+\.md)\)", readme, re.MULTILINE)
    config.nav = [{"Start": "index.md"}, *({title: page} for title, page in pages)]


def on_files(files, config):
    for name, page in OUTSIDE.items():
        text = (ROOT / name).read_text(encoding="utf-8").replace("](docs/", "](")
        files.append(File.generated(config, page, content=text))
    files.append(File.generated(config, "CITATION.cff", abs_src_path=str(ROOT / "CITATION.cff")))
