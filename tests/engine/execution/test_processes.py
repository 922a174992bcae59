import os
import subprocess
import sys
import threading
import time
from contextlib import closing
from functools import partial

import psutil
import pytest

from napari_microprep.engine.execution.job import Cancelled, Job
from napari_microprep.engine.execution.processes import processes_for, side_by_side

ITEMS = range(4000)


def once_helped(folder, parent, item):
    """Slow here until another process has taken an item, which it notes in `folder`."""
    if os.getpid() != parent:
        (folder / str(os.getpid())).touch()
    elif not any(folder.iterdir()):
        time.sleep(0.1)
    return item, os.getpid()


def run(function, items=ITEMS):
    with Job(workers=2).active(), processes_for(len(items), ()):
        return dict(side_by_side(function, items, on_crash=lambda item: "crashed"))


def test_each_item_is_done_once_here_or_in_a_process_that_ends_with_the_work(tmp_path):
    found = run(partial(once_helped, tmp_path, os.getpid()))
    assert [found[index][0] for index in ITEMS] == list(ITEMS)
    (other,) = {pid for _, pid in found.values()} - {os.getpid()}
    assert not psutil.pid_exists(other)


def test_one_process_serves_each_pass_with_its_own_function(tmp_path):
    def tagged(folder, item, parent=os.getpid()):  # noqa: B008
        return folder.name, once_helped(folder, parent, item)[1]

    helpers = set()
    with Job(workers=2).active(), processes_for(len(ITEMS), ()):
        for name in ("first", "second"):
            (tmp_path / name).mkdir()
            found = side_by_side(partial(tagged, tmp_path / name), ITEMS, on_crash=str)
            helpers |= {each for _, each in found if each[1] != os.getpid()}
    (pid,) = {pid for _, pid in helpers}
    assert helpers == {("first", pid), ("second", pid)}


def test_only_the_item_that_kills_its_process_is_lost(tmp_path):
    def deadly(item, parent=os.getpid()):  # noqa: B008
        if once_helped(tmp_path, parent, item)[1] != parent:
            os._exit(1)
        return item

    found = run(deadly)
    assert [found[index] for index in ITEMS if found[index] != index] == ["crashed"]


def test_a_pass_that_is_given_up_ends_its_process_and_threads_do_the_next(tmp_path):
    def stuck(item, parent=os.getpid()):  # noqa: B008
        if once_helped(tmp_path, parent, item)[1] != parent:
            threading.Event().wait()

    with Job(workers=2).active(), processes_for(len(ITEMS), ()):
        with closing(side_by_side(stuck, ITEMS, on_crash=str)) as first:
            marks = next(found for _ in first if (found := list(tmp_path.iterdir())))
        assert not psutil.pid_exists(int(marks[0].name))
        assert dict(side_by_side(abs, range(40), on_crash=str)) == {n: n for n in range(40)}


def test_what_cannot_be_pickled_runs_on_threads():
    lock = threading.Lock()
    assert run(lambda item: lock and item + 1, range(40)) == {n: n + 1 for n in range(40)}


def test_cancelling_leaves_the_rest_undone():
    done = []
    with Job(workers=1).active() as job, pytest.raises(Cancelled):
        for _ in side_by_side(done.append, range(9), on_crash=str):
            job.cancel()
    assert done == [0]


SCRIPT = """
import os, pathlib, time
from napari_microprep.engine.execution.job import Job
from napari_microprep.engine.execution.processes import processes_for, side_by_side

with open("started", "a") as file:
    file.write("once")
PARENT = os.getpid()

def task(item):
    time.sleep(0.1 if os.getpid() == PARENT else 0)
    return os.getpid()

with Job(workers=2).active(), processes_for(4000, ()):
    for _, pid in side_by_side(task, range(4000), on_crash=str):
        if pid != PARENT:
            pathlib.Path("other").write_text(str(pid))
            os._exit(0)
"""


def test_a_script_without_a_guard_runs_once_and_its_death_ends_its_processes(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    subprocess.run(
        [sys.executable, "script.py"], cwd=tmp_path, check=True, stderr=subprocess.DEVNULL
    )
    assert (tmp_path / "started").read_text() == "once"
    pid = int((tmp_path / "other").read_text())

    def is_alive():
        try:
            return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    assert any(not is_alive() or time.sleep(0.1) for _ in range(600))
