import dask.array as da
import numpy as np
import pytest
from scipy import ndimage

import napari_microprep as mp
from benchmarks import labelled
from napari_microprep.engine.box import Box
from napari_microprep.engine.execution.job import Job
from napari_microprep.engine.steps.preview import Previewer
from napari_microprep.filters.segmentation.steps import Segment
from napari_microprep.sample_nuclei import fluorescent_field, stained_section
from tests.filters.segmentation.test_segment import FIELD, NUCLEI, discs, f1


def with_choices(function, *args, **options):
    with Job().active() as job:
        result = np.asarray(function(*args, **options))
    assert not job.warnings
    return result, job.choices


@pytest.mark.parametrize("polarity", ["bright", "dark"])
@pytest.mark.parametrize("diameter", [7, 23, 70])
def test_the_size_and_the_polarity_are_found(diameter, polarity):
    field = fluorescent_field((10 * diameter, 12 * diameter), diameter=diameter)
    image = field.image[0] if polarity == "bright" else ~field.image[0]
    labels, choices = with_choices(mp.segment, image)
    assert choices == {"diameter": pytest.approx(diameter, rel=0.15), "polarity": polarity}
    assert f1(labels, field.labels) > 0.9
    assert len(mp.find_blobs(image)) == pytest.approx(field.labels.max(), abs=1)


def test_a_given_diameter_leaves_only_the_polarity_open():
    labels, choices = with_choices(mp.segment, ~NUCLEI, 18)
    assert choices == {"polarity": "dark"}
    np.testing.assert_array_equal(labels, mp.segment(~NUCLEI, 18, "dark"))


def test_a_few_objects_in_a_large_field_are_not_taken_for_their_spots(rng):
    centres = np.array([(200, 300), (900, 1100), (1000, 150)])
    spots = [place + shift for place in centres for shift in [(-15, 5), (10, 20), (12, -14)]]
    image = discs((1200, 1400), centres, 45) + 0.7 * discs((1200, 1400), spots, 4)
    labels, choices = with_choices(mp.segment, rng.normal(ndimage.gaussian_filter(image, 1), 0.1))
    assert (labels.max(), choices["diameter"]) == (3, pytest.approx(90, rel=0.05))


@pytest.mark.parametrize("side", [300, 400, 500])
def test_a_lone_object_in_the_middle_is_not_sized_by_its_quarters(rng, side):
    image = rng.normal(discs((side, side), [(side // 2, side // 2)], 10), 0.03)
    labels, choices = with_choices(mp.segment, image)
    assert (labels.max(), choices["diameter"]) == (1, pytest.approx(20, rel=0.1))


@pytest.mark.parametrize("sigma", [90, 250])
def test_the_vignette_of_an_empty_field_is_no_object(rng, sigma):
    y, x = np.indices((256, 320))
    light = 200 * np.exp(-0.5 * (np.hypot(y - 128, x - 160) / sigma) ** 2)
    assert not mp.segment(rng.normal(light, 2)).any()


def test_a_small_section_on_a_large_slide():
    section, slide = stained_section((300, 300), diameter=12), np.full((3000, 3000, 3), 242, "u1")
    slide[2100:2400, 500:800] = section.image
    step = Segment.create()
    assert step.sizes_in(mp.Image(slide), "haematoxylin")[0][0] == pytest.approx(12, rel=0.15)


def test_each_channel_has_its_own_size_and_polarity():
    large = fluorescent_field(NUCLEI.shape, diameter=50)
    image = mp.Image(np.stack([NUCLEI, ~large.image[0]]), axes="CYX", channels=["a", "b"])
    labels, choices = with_choices(mp.segment, image)
    assert choices["polarity"] == {"a": "bright", "b": "dark"}
    assert min(f1(labels[0], FIELD.labels), f1(labels[1], large.labels)) > 0.9
    assert np.bincount(mp.find_blobs(image)[:, 0].astype(int)).tolist() == [*labels.max((1, 2))]


def test_objects_of_two_sizes_are_asked_about():
    cells = [(y, x) for y in range(60, 480, 120) for x in range(60, 480, 120)]
    dots = [(y + dy, x + 60) for y, x in cells for dy in range(-60, 60, 20)]
    image = discs((480, 500), cells, 36) | discs((480, 500), dots, 6)
    with pytest.raises(ValueError, match=r"two sizes: give the diameter .* 1\d or [67]\d pixels"):
        mp.segment(image)
    assert mp.segment(image, 72).max() == len(cells)


@pytest.mark.parametrize("shape", [(1, 1), (8, 50), (40, 9), (300, 300)])
def test_an_image_without_objects_gives_none(rng, shape):
    for image in (rng.normal(size=shape), np.zeros(shape, "u1"), np.full(shape, np.nan)):
        assert not mp.segment(image).any()


def test_chunks_threads_a_roi_and_a_preview_choose_alike():
    with Job(workers=1).active():
        whole = mp.segment(NUCLEI)
    np.testing.assert_array_equal(mp.segment(da.from_array(NUCLEI, 70)).compute(), whole)
    part = mp.segment(NUCLEI, roi=mp.Roi.rectangle(0, 0, 239, 139))
    np.testing.assert_array_equal(part[:, :110] > 0, whole[:, :110] > 0)
    view = Box(30, 40, 200, 220)
    preview = Previewer().preview(mp.Image(NUCLEI), [Segment.create()], view)
    assert f1(preview.after, whole[view.slices]) > 0.97


def test_alike_fields_of_a_batch_share_a_size_and_others_keep_their_own(rng):
    step = Segment.create()
    images = ~NUCLEI, ~NUCLEI[::-1], rng.poisson(50, NUCLEI.shape), ~NUCLEI[::2, ::2]
    *alike, smaller = (step.survey_field(mp.Image(each)) for each in images)
    shared = step.for_all_fields(alike)
    assert (shared.diameter, shared.polarity) == (pytest.approx(18, rel=0.1), "dark")
    assert step.for_all_fields([*alike, smaller]).diameter == "auto"


@pytest.mark.parametrize("name", ["fluo", "particles", "dsb_he"])
def test_real_images_are_outlined_about_as_well_as_with_their_true_size(shared_data, name):
    fields = labelled.fields(name, shared_data / "labelled")
    assert labelled.f1(lambda f: mp.segment(f.pixels), fields) > labelled.TARGETS[name] - 0.015


def test_cheek_cells_and_their_nuclei_are_asked_about(shared_data):
    for name in ("08275a5b1c2d", "091944f1d261"):
        with pytest.raises(ValueError, match=r"two sizes: .* about 2\d or \d+ pixels"):
            mp.segment(np.asarray(mp.read(shared_data / "training/dsb_grey" / f"{name}.png")))
