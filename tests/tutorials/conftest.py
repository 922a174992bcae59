import pytest

from tests.tutorials.user import User


@pytest.fixture
def user(make_napari_viewer, request):
    """The reader of the page that the test's file is named after, at a small laptop."""
    viewer = make_napari_viewer(show=True)
    viewer.window.resize(1366, 768)
    yield (user := User(viewer, request.path.stem.removeprefix("test_")))
    user.close_widgets()
