"""Compile a kernel with numba, and keep the result for the next run where that is possible.

numba's own cache looks only at a function's file, so it serves old code after a change to a
module that the function calls. It also fails without a writable folder, and two processes can
give one file name to two signatures. Here each result is named by all that it was made from.
"""

from __future__ import annotations

import hashlib
import os
import pickle
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

_IMPORT = re.compile(rb"kernels\.(\w+) import|kernels import (\([^)]*|.*)")


def kernel(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """As ``numba.njit``, with the GIL released and a cache."""
    if function is None:
        return partial(kernel, **options)
    dispatcher = numba.njit(function, nogil=True, no_cfunc_wrapper=True, **options)
    dispatcher._cache = _Cache(function)
    return dispatcher


inlined = numba.njit(_nrt=False, error_model="numpy", forceinline=True, no_cfunc_wrapper=True)
"""For the small functions of an inner loop, where reference counting would be slow."""


def cache_folder() -> Path:
    """``$NUMBA_CACHE_DIR``, or else the user's cache. It may be deleted at any time."""
    import platformdirs

    ours = platformdirs.user_cache_path("napari-microprep", appauthor=False)
    return Path(os.environ.get("NUMBA_CACHE_DIR") or ours) / "kernels"


@cache
def _source_digest(module: Path) -> str:
    """Of a module, and of every kernel module that it imports."""
    text = module.read_bytes()
    names = re.findall(rb"\w+", b" ".join(b"".join(found) for found in _IMPORT.findall(text)))
    imported = (module.with_name(f"{name.decode()}.py") for name in names)
    digests = [_source_digest(path) for path in imported if path != module and path.is_file()]
    return hashlib.sha256(text + "".join(digests).encode()).hexdigest()


class _Cache(NullCache):
    """Whatever goes wrong with it costs a compilation, and nothing else."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, self._source = function, None
        with suppress(OSError):  # now, as an upgrade may replace the file while we run
            self._source = _source_digest(Path(function.__code__.co_filename))

    def _path(self, signature: Any, codegen: Any) -> Path:
        function = self._function
        closure = [cell.cell_contents for cell in function.__closure__ or ()]
        tools = sys.implementation.cache_tag, numba.__version__, sys.modules["numpy"].__version__
        key = function.__module__, function.__qualname__, closure, signature, codegen.magic_tuple()
        digest = hashlib.sha256(repr((self._source, tools, key)).encode()).hexdigest()
        return cache_folder() / f"{function.__name__}-{digest[:32]}"

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            parts = pickle.loads(self._path(signature, context.codegen()).read_bytes())
        except Exception:  # absent, or damaged in any way
            context.refresh()
            return None
        # All that compiled code needs. Refreshing imports what the compiler needs too, SciPy
        # among it, which takes a quarter of a short run.
        rtsys.initialize(context)
        return CompileResult._rebuild(context, *parts)

    def save_overload(self, signature: Any, result: Any) -> None:
        if self._source is None or result.library.has_dynamic_globals:
            return
        with suppress(OSError, RuntimeError):  # the latter for a user without a home
            path = self._path(signature, result.codegen)
            draft = path.with_suffix(f".{os.urandom(4).hex()}")
            path.parent.mkdir(parents=True, exist_ok=True)
            try:
                draft.write_bytes(dumps(result._reduce()))
                draft.replace(path)
            finally:
                draft.unlink(missing_ok=True)
