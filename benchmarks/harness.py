"""Timing, peak memory, and the rows that each benchmark's ``run()`` yields."""

import subprocess
import sys
import time
import tracemalloc
from dataclasses import KW_ONLY, dataclass
from pathlib import Path

import numpy as np

MICROPREP = str(Path(sys.executable).with_name("microprep"))
ROUNDS = 8

# Until a block this large has been freed, glibc gives smaller ones back to the system after each
# use. OpenCV's Canny, for one, then takes three times as long.
np.empty(31 << 20, np.uint8)

# Linux hands a child its parent's peak, so the measuring is done from a fresh, small process.
_MEASURE = """
import os, subprocess, sys, time
start = time.perf_counter()
child = subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL)
_, status, usage = os.wait4(child.pid, 0)
print(time.perf_counter() - start, usage.ru_maxrss)
sys.exit(os.waitstatus_to_exitcode(status))
"""


class Timing(float):
    """Seconds, with the function that took them."""

    function = None

    def peak_mb(self):
        """What one more call allocates at its peak, its result included."""
        tracemalloc.start()
        try:
            self.function()
            return tracemalloc.get_traced_memory()[1] / 1e6
        finally:
            tracemalloc.stop()


@dataclass
class Speed:
    """A timed job. Times are in seconds."""

    job: str
    ours: float
    peer: str = ""
    theirs: float | None = None
    _: KW_ONLY
    peak_mb: float | None = None
    peer_peak_mb: float | None = None

    def __post_init__(self):
        if self.peak_mb is None and isinstance(self.ours, Timing):
            self.peak_mb = self.ours.peak_mb()
        # Plain numbers, so that a row does not keep its images alive.
        self.ours, self.theirs = float(self.ours), self.theirs and float(self.theirs)


@dataclass
class Figure:
    """Any other measured value, such as an error, with its unit in the text."""

    job: str
    value: str


def best_time(function, *, repeats=7, seconds=1.0):
    """The shortest of up to `repeats` calls, stopping after `seconds`.

    A call that alone outlasts `seconds` is not repeated, so compile kernels beforehand.
    """
    times = []
    while len(times) < repeats and sum(times) < seconds:
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    timing = Timing(min(times))
    timing.function = function
    return timing


def against_fastest(job, ours, peers, *, tolerance=0):
    """`ours` beside the fastest of `peers`, a mapping from names to functions. All must agree."""
    expected = np.asarray(ours())
    for name, peer in peers.items():
        error = np.abs(np.subtract(peer(), expected, dtype=np.float32)).max()
        assert error <= tolerance, f"{job}: {name} differs by {error}"
    # In turns, so that a busy moment of the computer does not fall on one side only.
    times = {name: [] for name in (*peers, None)}
    for _ in range(ROUNDS):
        for name, found in times.items():
            if sum(found) < 2:
                found.append(best_time(peers.get(name, ours), repeats=10, seconds=0.1))
    fastest = min(peers, key=lambda name: min(times[name]))
    return Speed(job, min(times[None]), fastest, min(times[fastest]))


def whole_process(*command):
    """Seconds and peak resident megabytes of a command."""
    arguments = [sys.executable, "-S", "-c", _MEASURE, *map(str, command)]
    seconds, peak = subprocess.run(arguments, check=True, stdout=subprocess.PIPE).stdout.split()
    return float(seconds), int(peak) / (1e6 if sys.platform == "darwin" else 1e6 / 1024)
