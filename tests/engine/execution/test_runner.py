import threading
import time
import weakref

import dask
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from napari_microprep.engine.execution.job import Cancelled, Job
from napari_microprep.engine.execution.runner import map_tasks, run_tasks, worker_count
from napari_microprep.engine.execution.tiling import tile_shape
from napari_microprep.engine.raster import ArrayRaster


def test_results_come_in_order_with_progress():
    def slow_first(number):
        time.sleep(0.02 * (number == 0))
        return number

    seen = []
    with Job(on_progress=lambda *progress: seen.append(progress), workers=3).active():
        assert list(map_tasks(slow_first, range(9), label="Counting")) == list(range(9))
    assert seen == [("Counting", done, 9) for done in range(10)]


def test_only_a_few_tasks_run_ahead_and_cancel_stops_them():
    started = []
    with Job(workers=2).active() as job, pytest.raises(Cancelled):
        for _ in map_tasks(started.append, range(1000), label=""):
            job.cancel()
    assert len(started) <= 5


def test_a_failing_task_raises_in_the_caller():
    with Job(workers=2).active(), pytest.raises(ZeroDivisionError):
        list(map_tasks(lambda number: 1 / number, [2, 1, 0, 3], label=""))


@pytest.mark.parametrize("workers", [1, 3])
def test_unordered_tasks_each_run_once_and_stop_at_an_error_or_cancel(workers):
    seen = []
    with Job(workers=workers).active() as job:
        run_tasks(seen.append, range(100), label="")
        assert sorted(seen) == list(range(100))
        with pytest.raises(ZeroDivisionError):
            run_tasks(lambda number: 1 / number, [2, 1, 0, 3], label="")
        with pytest.raises(Cancelled):
            run_tasks(lambda number: job.cancel() or seen.append(number), range(100), label="")
    assert len(seen) <= 100 + workers


def test_tasks_within_a_task_stay_on_its_thread():
    def threads_used(_):
        inner = map_tasks(lambda _: threading.get_ident(), range(4), label="")
        return {threading.get_ident(), *inner}

    with Job(workers=2).active():
        assert [len(used) for used in map_tasks(threads_used, range(3), label="")] == [1, 1, 1]


def test_the_number_of_threads_follows_the_job_then_dask():
    with dask.config.set(num_workers=7):
        assert worker_count() == 7
        with Job(workers=3).active():
            assert worker_count() == 3


@given(st.integers(1, 300_000), st.integers(1, 300_000), st.sampled_from([None, (256, 256)]))
def test_a_task_stays_small_however_large_the_image(height, width, block):
    raster = ArrayRaster(np.broadcast_to(np.uint8(0), (height, width)))
    raster.block = block or raster.block
    rows, columns = tile_shape(raster, multiple=16)
    assert rows % 16 == columns % 16 == 0
    assert min(rows, height) * min(columns, width) <= 16 << 20


def test_finished_tasks_keep_nothing_alive():
    with Job(workers=2).active():
        for _ in range(200):
            pixels = np.zeros(2)
            watched = weakref.ref(pixels)
            run_tasks(pixels.item, [0, 1], label="")
            del pixels
            assert watched() is None


def test_a_few_brief_tasks_are_shared_with_the_caller_and_stay_in_order():
    both = threading.Barrier(2, timeout=60)

    def meet(number):
        both.wait()
        return number, threading.current_thread()

    with Job(workers=2).active():
        numbers, threads = zip(*map_tasks(meet, range(4), label="", brief=True), strict=True)
    assert numbers == (0, 1, 2, 3)
    assert threading.current_thread() in threads
