"""Clusters that grow, lose workers or are set up wrongly: real ones, on loopback."""

import os
import threading

import dask
import numpy as np
import pytest
from distributed import Client, LocalCluster, get_worker

import napari_microprep as mp
from napari_microprep.cli.main import main
from napari_microprep.engine.execution.cluster import ClusterError
from napari_microprep.engine.execution.job import Job
from napari_microprep.engine.execution.runner import map_tasks, worker_count
from napari_microprep.workflow.batch.running import Batch

OPTIONS = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
OPTIONS["protocol"] = "tcp"
MEETING = threading.Barrier(6)


def meet(number):
    """Returns only once six tasks run at the same time."""
    MEETING.wait(120)
    return number


def test_the_work_in_flight_follows_workers_that_come_late():
    with LocalCluster(n_workers=0, threads_per_worker=6, processes=False, **OPTIONS) as cluster:
        notices = []
        job = Job(on_notice=lambda message: (notices.append(message), cluster.scale(1)))
        with Client(cluster), job.active():
            assert list(map_tasks(meet, range(6), label="", worker_readable=True)) == [*range(6)]
            # One long task, such as a TIFF to write, gets all the threads of its worker.
            assert list(
                map_tasks(lambda _: worker_count(), [0], label="", worker_readable=True)
            ) == [6]
    assert len(notices) == 1 and "has no workers" in notices[0]


def test_a_lost_scheduler_is_one_line():
    release = threading.Event()
    with LocalCluster(n_workers=0, processes=False, **OPTIONS) as cluster:
        job = Job(on_notice=lambda _: (cluster.sync(cluster.scheduler.close), release.set()))
        with (
            Client(cluster, timeout=2),
            job.active(),
            pytest.raises(ClusterError, match="was lost"),
        ):
            list(map_tasks(abs, range(9), label="", worker_readable=True))
    assert release.is_set()


@pytest.fixture(scope="module")
def cluster():
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        LocalCluster(n_workers=1, threads_per_worker=1, processes=True, **OPTIONS) as cluster,
    ):
        yield cluster


class Deadly(mp.Recipe):
    def run(self, image, *wanted, **options):
        if image.name == "field 2" and get_worker():
            os._exit(1)
        return super().run(image, *wanted, **options)


def test_a_file_that_kills_its_worker_is_named_and_the_rest_go_on(cluster, fields, tmp_path):
    with Client(cluster):
        (batch := Batch(Deadly(["invert"]), [fields], tmp_path / "out")).run()
    assert [item.status for item in batch.items] == ["done", "failed", "done"]
    assert "field 2.tif stopped its worker" in batch.items[1].error


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("import napari_microprep as mp; mp.__version__ = '0.0.1'", "has napari-microprep 0.0.1"),
        ("import sys; sys.modules['napari_microprep'] = None", "cannot import napari-microprep"),
    ],
)
def test_a_worker_that_is_set_up_wrongly_is_one_line(cluster, tmp_path, capsys, fault, words):
    mp.write(np.eye(4, dtype=np.uint8), tmp_path / "in.tif")
    with Client(cluster, set_as_default=False) as client:
        client.wait_for_workers(1)
        client.run(exec, fault, {})
    files = [str(tmp_path / name) for name in ("in.tif", "out.tif")]
    assert main(["invert", *files, "--scheduler", cluster.scheduler_address]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert words in line
