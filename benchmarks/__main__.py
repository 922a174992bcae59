"""Run every ``bench_*`` module, or those named, and print the results as Markdown.

With ``--page``, the tables of those topics in ``docs/benchmarks.md`` are replaced too.
"""

import importlib
import pkgutil
import sys
from pathlib import Path

from benchmarks.inputs import SHARED
from benchmarks.tables import tables

PAGE = Path(__file__).parents[1] / "docs" / "benchmarks.md"


def measure(topic):
    for row in importlib.import_module(f"benchmarks.bench_{topic}").run():
        print(f"measured: {row.job}", file=sys.stderr, flush=True)
        yield row


def update_page(topic, rows):
    text = tables(rows)
    start, end = f"<!-- {topic} -->\n", "<!-- end -->"
    before, listed, rest = PAGE.read_text(encoding="utf-8").partition(start)
    if listed:
        PAGE.write_text(f"{before}{start}\n{text}{rest[rest.index(end) :]}", encoding="utf-8")


def main(arguments):
    if not SHARED.is_dir():
        print(f"{SHARED} is absent, so generated images stand in.", file=sys.stderr)
    modules = [module.name for module in pkgutil.iter_modules([str(Path(__file__).parent)])]
    every_topic = [name.removeprefix("bench_") for name in modules if name.startswith("bench_")]
    rows = []
    for topic in [word for word in arguments if word != "--page"] or every_topic:
        rows += (measured := list(measure(topic)))
        if "--page" in arguments:
            update_page(topic, measured)
    print(tables(rows), end="")


if __name__ == "__main__":
    main(sys.argv[1:])
