import numpy as np
import pytest
import tifffile
from scipy import ndimage

import napari_microprep as mp
from napari_microprep.engine.execution.job import Job
from napari_microprep.mosaic.functions import register_tiles, stitch
from napari_microprep.mosaic.grids import named_cells
from napari_microprep.mosaic.matching import Match
from napari_microprep.mosaic.solving import neighbours, solve
from napari_microprep.mosaic.sources import gather
from tests.mosaic.scenes import blank_grid, cut, lit, mismatch, real_set, texture, worst_shift

SIZE = (96, 112)
ROWS = list(np.ndindex(2, 3))
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def assert_found(found, true):
    np.testing.assert_allclose(found - found[0], true - true[0], atol=0.3)


@pytest.mark.parametrize(
    "cells",
    [
        ROWS,
        [(0, 2), (0, 1), (0, 0), (1, 0), (1, 1), (1, 2)],
        [(2, 0), (1, 0), (0, 0), (2, 1), (1, 1), (0, 1)],
        [(0, 3), (0, 2), (0, 1), (0, 0)],
        [(0, 0), (0, 1), (0, 2), (1, 0), (1, 1), (1, 2), (2, 0)],
        [(1, 1), (0, 1), (2, 2), (1, 0), (1, 2)],
    ],
    ids=["rows", "snake from the right", "columns from below", "row", "ragged", "irregular"],
)
def test_layout_is_found_from_the_overlaps_alone(cells):
    tiles, _, true = cut(texture(), cells)
    assert_found(register_tiles(lit(tiles)), true)


def test_wrong_grid_and_order_are_noticed():
    tiles, _, true = cut(texture(), ROWS)
    with Job().active() as job:
        assert_found(register_tiles(tiles, grid=(3, 2), overlap=20, order="columns"), true)
    assert "tiles form 2 x 3" in job.notes[0]
    assert "overlaps show rows" in job.notes[1]


@pytest.mark.parametrize(
    "change", [np.diag([1, -1]), np.eye(2)[::-1], 0.25 * np.eye(2), 1.2 * np.eye(2)]
)
def test_positions_with_other_axes_or_units_are_noticed(change):
    tiles, nominal, true = cut(texture(), ROWS)
    with Job().active() as job:
        assert_found(register_tiles(tiles, nominal @ change), true)
    assert "positions did not fit the overlaps" in job.notes[0]


@pytest.mark.parametrize(("tile", "miss"), [(4, (30, -25)), (0, (-4000, -6000)), (5, (-80, -180))])
def test_a_position_that_is_far_off_is_recovered(tile, miss):
    tiles, nominal, true = cut(texture(), ROWS)
    nominal[tile] += miss
    assert_found(register_tiles(tiles, nominal), true)


def test_blank_tiles_keep_their_place_and_the_others_are_exact():
    tiles, nominal, true, blank = blank_grid(texture())
    with Job().active() as job:
        found = register_tiles(tiles, nominal)
    assert any("4 of 20 tiles: too little detail" in note for note in job.notes)
    np.testing.assert_allclose(found[blank], nominal[blank])
    assert worst_shift(found, true, (128, 128), blank) < 0.5


@pytest.mark.parametrize(("fixed", "noise"), [(3, 6), (15, 3)])
def test_faint_tiles_are_registered_under_the_pattern_of_the_camera(rng, fixed, noise):
    faint = ndimage.gaussian_filter(texture().astype(float), 2)
    tiles, nominal, true = cut(5 * faint / faint.std(), list(np.ndindex(3, 4)), (200, 200), 0.15)
    pattern = rng.normal(0, 4, (1, 200)) + rng.normal(0, fixed, (200, 200))
    found = register_tiles([rng.normal(tile + pattern, noise) for tile in tiles], nominal)
    assert worst_shift(found, true, (200, 200)) < 1


def test_dust_on_the_camera_is_not_taken_for_the_specimen(rng):
    dust = texture()[:96, :112].copy()
    dust[:, -20:] = dust[:, :20]
    tiles = [dust + rng.normal(0, 2, SIZE) for _ in range(2)]
    with pytest.raises(ValueError, match="could not be registered"):
        register_tiles(tiles, [(0, 0), (0, 90)])


@pytest.mark.parametrize("false", [(70.0, 25), (97.0, 0)])
def test_a_false_match_is_outvoted(false):
    true = np.array(list(np.ndindex(3, 3))) * 90.0
    pairs = neighbours(true, np.array([100, 100]))
    matches = {(i, j): Match(true[j] - true[i], 0.8) for i, j in pairs}
    matches[1, 4] = Match(np.array(false), 0.9)
    solution = solve(true + 5 * np.sin(true), matches, 3)
    assert set(pairs) - set(solution.kept) == {(1, 4)}
    assert_found(solution.positions, true)


def test_what_does_not_register_is_refused_or_marked(rng):
    apart, nominal, _ = cut(texture(), list(np.ndindex(2, 2)), overlap=-0.3)
    with pytest.raises(ValueError, match="no layout fits the 4 tiles"):
        stitch(apart)
    with pytest.raises(ValueError, match="do not overlap at the positions"):
        stitch(apart, nominal)
    with pytest.raises(ValueError, match="could not be registered"):
        stitch(apart, grid=(2, 2), overlap=10)
    with pytest.raises(ValueError, match="has 9 places, but there are 4 tiles"):
        stitch(apart, grid="3x3")
    with pytest.warns(UserWarning, match="only 0 of 2|too little detail"):
        blank = stitch(list(rng.normal(99, 2, (2, *SIZE))), [(0, 0), (0, 90)], illumination=None)
    assert blank.name == "mosaic (not registered)"


@pytest.mark.parametrize(
    "pattern",
    [
        "img_r{r:02}_c{c:02}.tif",
        "a[Grid@{c} {r}].jpg",
        "2024_x{x}_y{y}.png",
        "t{n}_col{c}_row{r}.tif",
    ],
)
def test_names_give_rows_and_columns(tmp_path, pattern):
    names = [pattern.format(r=r, c=c, y=460 * r, x=460 * c, n=3 * r + c) for r, c in ROWS[1:]]
    for name in names:
        (tmp_path / name).touch()
    (group,) = gather([tmp_path / name for name in names])
    np.testing.assert_array_equal(named_cells(group.numbers()), ROWS[1:])


def test_numbered_files_with_a_missing_tile(tmp_path):
    tiles, _, true = cut(texture(), list(np.ndindex(3, 3)))
    for number in (0, 1, 2, 3, 5, 6, 7, 8):
        tifffile.imwrite(tmp_path / f"pos{number + 1:03}.tif", tiles[number])
    assert_found(register_tiles(tmp_path, grid=(3, 3)), np.delete(true, 4, axis=0))


def test_stage_positions_of_the_series_in_one_file(tmp_path):
    tiles, nominal, true = cut(texture(), [(1, 1), (0, 0), (1, 0), (0, 1)])
    with tifffile.TiffWriter(tmp_path / "scan.ome.tif") as file:
        for tile, (y, x) in zip(tiles, nominal / 2, strict=True):
            plane = {"PositionX": [900 - x], "PositionY": [y]}
            plane |= {"PositionXUnit": ["µm"], "PositionYUnit": ["µm"]}
            file.write(tile, metadata={"PhysicalSizeX": 0.5, "PhysicalSizeY": 0.5, "Plane": plane})
    with Job().active() as job:
        assert_found(register_tiles(tmp_path / "scan.ome.tif"), true)
    assert job.choices["layout"] == "the stage positions, with x reversed"


def test_a_blank_tile_whose_stage_position_is_zero_fills_the_hole(tmp_path, rng):
    tiles, nominal, true = cut(texture(), ROWS, jitter=0)
    tiles[4], stage = rng.normal(120, 2, SIZE).astype(np.uint8), nominal + 9000.0
    stage[4] = 0
    for n, (tile, (y, x)) in enumerate(zip(tiles, stage, strict=True)):
        image = mp.Image(tile, pixel_size=(1, 1)).replace(position={"Y": y, "X": x})
        mp.write(image, tmp_path / f"{'fedcba'[n]}.ome.tif")
    assert_found(register_tiles(tmp_path)[::-1], true)


def test_the_clearest_channel_places_all_planes(rng):
    tiles, _, true = cut(texture(), ROWS[:2])
    stacks = [np.stack([rng.integers(0, 255, SIZE, np.uint8), tile]) for tile in tiles]
    images = [mp.Image(stack, channels=["noise", "DAPI"]) for stack in stacks]
    with Job().active() as job:
        mosaic = stitch(images, illumination=None)
    assert (job.choices["channel"], mosaic.channels) == ("DAPI", ("noise", "DAPI"))
    assert_found(mosaic.raster.mosaic.positions, true)
    with pytest.raises(ValueError, match="no layout fits"):
        register_tiles(images, channel="noise")


@pytest.mark.parametrize(
    ("name", "most"),
    [
        ("tma_transmitted", 0.5),
        ("sem_gain_steps", 0.2),
        ("zeiss_polarised", 0.32),
        ("zircon_reflected", 0.22),
    ],
)
def test_real_sets_from_their_files_alone(shared_data, name, most):
    files, reference = real_set(shared_data / "tiles" / name)
    image = stitch(files)
    mosaic = image.raster.mosaic
    assert worst_shift(mosaic.positions, reference, mosaic.tiles.size) < 1.5
    assert mismatch(image) < most
