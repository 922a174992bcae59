"""Results as Markdown tables."""

from benchmarks.harness import Figure, Speed

SPEED_HEADER = ("Job", "Times as fast", "Ours", "Peer", "Peak memory")


def tables(rows):
    """One table of the timed jobs, and one of the other figures."""
    speeds = [_speed_cells(row) for row in rows if isinstance(row, Speed)]
    figures = [(row.job, row.value) for row in rows if isinstance(row, Figure)]
    return _table(SPEED_HEADER, speeds) + _table(("Figure", "Measured"), figures)


def _duration(seconds):
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{1000 * seconds:.3g} ms"


def _ratio(row):
    if not row.theirs:
        return ""
    ratio = row.theirs / row.ours
    return f"{ratio:.0f}" if ratio >= 20 else f"{ratio:.1f}" if ratio >= 2 else f"{ratio:.2f}"


def _speed_cells(row):
    memory = f"{row.peak_mb:.0f} MB" if row.peak_mb else ""
    if row.peer_peak_mb:
        memory += f" (peer {row.peer_peak_mb:.0f})"
    return row.job, _ratio(row), _duration(row.ours), row.peer, memory


def _table(header, rows):
    lines = [f"| {' | '.join(cells)} |\n" for cells in (header, ["---"] * len(header), *rows)]
    return "".join(lines) + "\n" if rows else ""
