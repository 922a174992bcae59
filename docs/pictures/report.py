"""The demo's report, as a browser shows it. Needs Chromium or Chrome on the PATH."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from PIL import Image

from docs.pictures.common import save
from napari_microprep.cli.main import main as microprep

BROWSERS = ("chromium", "chromium-browser", "google-chrome")
OFFLINE = (
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--hide-scrollbars"),
    *("--disable-background-networking", "--disable-component-update", "--disable-sync"),
)
WIDTH, HEIGHT = 820, 1040
SHOWN = ("part-4", "part-6")
"""The sections Phases and Liberation."""


def main():
    if not (browser := next(filter(None, map(shutil.which, BROWSERS)), None)):
        raise SystemExit(f"The picture of the report needs one of {', '.join(BROWSERS)}.")
    is_root = hasattr(os, "geteuid") and os.geteuid() == 0
    with tempfile.TemporaryDirectory() as name:
        folder, parts = Path(name), []
        microprep(["demo", "--no-view", "--out", name])
        html = (folder / "report.html").read_text(encoding="utf-8")
        page, shot = folder / "part.html", folder / "part.png"
        for section in SHOWN:
            only = f"header, section:not(#{section}) {{ display: none }} body {{ padding-top: 0 }}"
            page.write_text(html.replace("</style>", f"{only}</style>"), encoding="utf-8")
            options = [f"--user-data-dir={folder / 'profile'}", *["--no-sandbox"] * is_root]
            options += [f"--window-size={WIDTH},{HEIGHT + 200}", f"--screenshot={shot}"]
            command = [browser, *OFFLINE, *options, page.as_uri()]
            subprocess.run(command, check=True, capture_output=True)
            with Image.open(shot) as picture:
                parts.append(np.asarray(picture.convert("RGB"))[:HEIGHT])
    save("report", np.hstack(parts))
