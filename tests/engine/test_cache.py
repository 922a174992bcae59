import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from napari_microprep.engine.cache import Budget, Cache
from napari_microprep.engine.execution.job import Cancelled, Job
from napari_microprep.engine.once import Once
from napari_microprep.io.storage.spill import Spill


def test_a_thread_that_waits_can_be_cancelled_and_the_maker_goes_on():
    once, begun, go_on = Once(), threading.Event(), threading.Event()
    with ThreadPoolExecutor(1) as pool:
        made = pool.submit(once.get, lambda: (begun.set(), go_on.wait(), "first")[2])
        begun.wait()
        with Job().active() as job, pytest.raises(Cancelled):
            once.get(lambda: "second", meanwhile=job.cancel)
        go_on.set()
        assert made.result() == once.get(lambda: "third") == "first"


def test_after_a_failure_the_value_is_made_anew():
    cache = Cache(Budget(100))
    with pytest.raises(ZeroDivisionError):
        cache.get(0, lambda key: 1 / key)
    assert cache.get(0, str) == "0"


@pytest.mark.parametrize(("least", "kept"), [(1, [1, 3]), (3, [1, 2, 3])])
def test_what_was_used_longest_ago_goes_first(least, kept):
    cache = Cache(Budget(20, least=least))
    for key in 1, 2, 1, 3:
        cache.get(key, lambda _: np.zeros(10, np.uint8))
    assert sorted(cache.values) == kept


def test_spilled_rows_come_back_whole_or_in_part():
    spill = Spill(100)
    arrays = [np.arange(n * 3.0).reshape(n, 3) for n in (4, 50, 0, 7)]
    arrays.append(np.array([(1, 2.5), (3, 4.5)], "i2,f8"))
    for array, spilled in [(array, spill.put(array)) for array in arrays]:
        np.testing.assert_array_equal(spill.get(spilled), array)
        np.testing.assert_array_equal(spill.get(spilled, 1, 3), array[1:3])
