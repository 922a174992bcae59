import errno
import importlib
import sys
from pathlib import Path

import pytest

from napari_microprep.kernels import compiling

CALLER = """
from napari_microprep.kernels.compiling import kernel
from kernels.helper import amount

@kernel
def add(x):
    return x + amount()
"""
HELPER = "from numba import njit\n@njit\ndef amount():\n    return {}\n"


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Imports a kernel anew, as a new process would, with a helper that gives `amount`."""
    (tmp_path / "kernels").mkdir()
    (tmp_path / "kernels" / "caller.py").write_text(CALLER)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(compiling, "cache_folder", lambda: tmp_path / "cache" / "kernels")

    def forget():
        compiling._source_digest.cache_clear()
        for name in ("kernels", "kernels.caller", "kernels.helper"):
            sys.modules.pop(name, None)

    def start(amount):
        forget()
        (tmp_path / "kernels" / "helper.py").write_text(HELPER.format(amount))
        importlib.invalidate_caches()
        add = importlib.import_module("kernels.caller").add
        return add(1), sum(add.stats.cache_hits.values())

    yield start
    forget()


def test_a_kernel_is_kept_until_a_module_that_it_calls_changes(start):
    assert [start(1), start(1), start(5)] == [(2, 0), (2, 1), (6, 0)]


def test_a_damaged_entry_is_compiled_again(start, tmp_path):
    start(1)
    (entry,) = (tmp_path / "cache" / "kernels").iterdir()
    entry.write_bytes(entry.read_bytes()[:99])
    assert start(1) == (2, 0)


def test_it_works_without_a_writable_folder(start, tmp_path):
    (tmp_path / "cache").write_text("in the way")
    assert start(1) == (2, 0)


def test_it_works_on_a_full_disk(start, tmp_path, monkeypatch):
    def full(path, data):
        path.touch()
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", full)
    assert start(1) == (2, 0)
    assert not list((tmp_path / "cache" / "kernels").iterdir())
