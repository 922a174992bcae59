import os
import platform
import subprocess
import sys

import pytest

PROGRAM = """
import resource
from napari_microprep.engine.execution.allocator import ReusingMemory

def fresh_pages(size):
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(50):
        b"x" * size
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

task = ReusingMemory(fresh_pages)
counts = [fresh_pages(1 << 20), task(1 << 20)]
del task
print(*counts, fresh_pages(3 << 19))
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="the setting is glibc's")
def test_freed_memory_is_used_again_only_while_the_task_lives():
    environment = os.environ | {"MALLOC_TRIM_THRESHOLD_": "65536"}
    printed = subprocess.check_output([sys.executable, "-c", PROGRAM], env=environment)
    before, during, after = map(int, printed.split())
    assert before > 20 * during < after
