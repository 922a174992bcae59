"""The start of ``microprep``, and of ``python -m napari_microprep.cli``."""

import gc
import os
import sys


def launch() -> int:
    """Run the command as a process of its own, which may tune the interpreter for that."""
    # Imports make many objects and no garbage: collecting would take a fifth of a short run.
    gc.set_threshold(200_000)
    if sys.argv[1:2] not in (["view"], ["demo"]):  # in a window, other plugins have a say
        # Tiles already use every core, and OpenBLAS takes a tenth of a short run to start threads.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        # pyarrow's own allocator cannot use the memory that the pixels have just freed.
        os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    from napari_microprep.cli.main import main

    status = main()
    gc.freeze()
    return status


if __name__ == "__main__":
    raise SystemExit(launch())
