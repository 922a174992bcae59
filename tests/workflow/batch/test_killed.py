"""A batch that is killed at any moment finishes on the next run."""

import itertools
import os
import shutil

import numpy as np
import pytest

import napari_microprep as mp
from tests.workflow.batch.test_batch import MEASURE, rows_of, run


@pytest.mark.parametrize("format", ["tif", "ome.zarr"])
@pytest.mark.parametrize("again", [False, True], ids=["first run", "over earlier results"])
def test_the_folder_as_it_is_around_each_renaming_can_be_finished(
    tmp_path, monkeypatch, format, again
):
    """A copy of the folder is what a kill would leave: nothing is tidied, and no lock is held."""

    def leave_a_copy():
        shutil.copytree(out, tmp_path / f"killed {next(numbers)}")

    def watched(rename):
        def call(*arguments, **options):
            leave_a_copy()
            rename(*arguments, **options)
            leave_a_copy()

        return call

    mp.write(pixels := np.eye(8, dtype=np.uint8), source := tmp_path / "a.tif")
    out, numbers, steps = tmp_path / "out", itertools.count(), ["invert", *MEASURE]
    if again:
        run([{"delineate": {}}, *MEASURE], [source], out, format=format)
    with monkeypatch.context() as patch:
        for name in ("rename", "replace", "link"):
            patch.setattr(os, name, watched(getattr(os, name)))
        run(steps, [source], out, format=format)
    left = list(tmp_path.glob("killed *"))
    assert len(left) >= 14
    for folder in left:
        assert run(steps, [source], folder, format=format)["a.tif"] in ("done", "up to date")
        np.testing.assert_array_equal(mp.read(folder / f"a.{format}"), ~pixels)
        assert rows_of(folder / "area_fractions.csv") == rows_of(out / "area_fractions.csv")
        assert sorted(os.listdir(folder)) == sorted(os.listdir(out))  # noqa: PTH208
