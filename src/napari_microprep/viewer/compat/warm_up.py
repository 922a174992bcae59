"""Prepare in the background what the first ROI and the first Labels layer need."""

from __future__ import annotations

import importlib
import threading
from functools import cache


@cache
def warm_up() -> None:
    """Start the preparations, once. Returns at once."""
    threading.Thread(target=importlib.import_module, args=("pandas",), daemon=True).start()
