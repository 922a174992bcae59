"""Fields that are cut from one section pool to the figures of that section."""

import numpy as np
import pytest

import napari_microprep as mp
from napari_microprep.engine.execution.job import Job
from napari_microprep.report.applied import Applied
from napari_microprep.report.blocks import records
from napari_microprep.report.phase_study import phase_studies, pooled_phases
from napari_microprep.report.pictures import Detail
from tests.workflow.batch.test_batch import rows_of, run


def test_pooled_sizes_allow_for_the_frames(rng):
    y, x = np.indices((480, 480)) % 75
    large = np.hypot(y - 30, x - 30) <= 27
    small = (np.hypot(y % 15 - 7, x % 15 - 7) <= 4.5) & ((y >= 60) | (x >= 60))
    section = mp.Image(np.where(large | small, 200, 10).astype("u1"), pixel_size=(2, 2))
    recipe, studies = mp.Recipe([{"area_fractions": {"thresholds": 100, "medium": 1}}]), []
    with Job().active():
        for top, left in rng.integers(0, 300, (16, 2)):
            field = mp.Image(np.asarray(section)[top:, left:][:140, :140], pixel_size=(2, 2))
            studies += phase_studies(Applied(recipe, field), Detail(0))
        whole = mp.grain_sizes(mp.label_phases(section, 100, medium=1))
    tables = {result.kind: list(records(result.table)) for result in pooled_phases(studies).results}
    finer = [
        r["cumulative area fraction"] for r in tables["size_distribution"] if r["size below"] < 50
    ]
    assert max(finer) == pytest.approx(
        small[:75, :75].sum() / (small | large)[:75, :75].sum(), abs=0.04
    )
    grains = tables["grain_sizes"][0]
    assert grains["mean intercept"] == pytest.approx(whole["mean intercept"][0], rel=0.05)
    assert grains["ASTM grain size number"] == pytest.approx(
        whole["ASTM grain size number"][0], abs=0.15
    )


def test_a_batch_and_a_report_pool_sizes_to_those_of_the_whole(report, rng, tmp_path):
    y, x = np.indices((240, 240))
    sizes = [rng.uniform(3, most, (4, 4))[y // 60, x // 60] for most in (12, 28, 20)]
    fields = [np.where(np.hypot(y % 60 - 30, x % 60 - 30) < r, 200, 10).astype("u1") for r in sizes]
    (folder := tmp_path / "fields").mkdir()
    for name, field in zip("abc", fields, strict=True):
        mp.write(mp.Image(field, pixel_size=(2, 2)), folder / f"{name}.ome.tif")
    steps = [{"grain_sizes": {"thresholds": 100, "medium": 1}}]
    whole = mp.Recipe(steps).measure(mp.Image(np.vstack(fields), pixel_size=(2, 2)))[0]
    page = report(steps, folder)
    for _ in range(2):  # the second time from the journal
        run(steps, [folder], tmp_path / "out")
        total = next(r for r in rows_of(tmp_path / "out" / "summary.csv") if r["row"] == "pooled")
        p80 = float(total["Phase 2: P80 by area (µm)"])
        assert p80 == pytest.approx(whole["P80 by area"], rel=0.005)
        assert p80 == pytest.approx(float(page.table("Sizes by area")["P80"][0]))
        for name in ("mean intercept (µm)", "ASTM grain size number"):
            exact = whole[name.removesuffix(" (µm)")]
            assert float(total[f"Phase 2: {name}"]) == pytest.approx(exact, rel=1e-4)
