"""Pictures for the tutorials. Their tests take them on the way."""

from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

from docs.pictures.common import window
from tests.tutorials import test_fields, test_filtering, test_ore, test_slide, test_volume
from tests.tutorials.user import User

TUTORIALS = {
    "ore": test_ore,
    "slide": test_slide,
    "fields": test_fields,
    "volume": test_volume,
    "filtering": test_filtering,
}


def main():
    for topic, module in TUTORIALS.items():
        with TemporaryDirectory() as folder, chdir(folder), window() as viewer:
            user = User(viewer, topic, takes_pictures=True)
            (samples := Path("samples")).mkdir()  # a short path, since the pictures show it
            module.test_tutorial(user, samples)
            user.close_widgets()
