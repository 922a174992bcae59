"""Something to show of any part of an image at once, while threads fetch the true pixels."""

from __future__ import annotations

import copy
import math
import threading
import time
from collections.abc import Callable
from functools import partial
from typing import Any

from napari_microprep.display.computed_levels import Draft, Reduced, enlarged, nearest_indices
from napari_microprep.engine.box import Box
from napari_microprep.engine.cache import Budget, Cache
from napari_microprep.engine.execution.job import Cancelled, Job, check_cancelled
from napari_microprep.engine.execution.runner import worker_count
from napari_microprep.engine.image import Image
from napari_microprep.engine.pyramid import COARSEST_SIDE, holds_labels
from napari_microprep.engine.raster import Array, Plane, Raster

DRAFT_BYTES = 32 << 20
"""Planes of a level up to this size are kept whole; of finer levels, only tiles that were seen."""
VIEW_BYTES = 200 << 20
"""The most that `Overview.glance` may be asked for."""
_DRAFTS_KEPT = 6
_ANNOUNCE_SECONDS = 0.5
"""Drawing is slow without a graphics card, so refinement is shown only this often."""
_TILE = 512, 1024
_seen_tiles = Budget(VIEW_BYTES + (56 << 20))

_Key = tuple[int, Plane, Box]
"""The number of a level, a plane, and a tile's pixels."""


class Overview:
    """A whole pyramid for `image`, for display and approximate previews only.

    Attributes
    ----------
    levels
        From full resolution down: the file's own levels, and ours between and below them. The
        coarsest of ours read as a sketch until they are refined.
    changes
        Grows whenever `read_best_available` has something better to give.
    problems
        What went wrong in the background, and the warnings given there.
    """

    def __init__(self, image: Image) -> None:
        self.levels = _pyramid(image)
        self.changes = 0
        self.problems: list[str] = []
        self._drafted = _drafted(self.levels, labels=holds_labels(image))
        self._first_drafted = len(self.levels) - len(self._drafted)
        self._drafts: dict[Plane, Draft] = {}
        self._tiles: Cache[_Key, Array] = Cache(_seen_tiles)
        self._announced = 0.0
        self._wanted: list[_Key] = []
        self._condition = threading.Condition()
        self._running: dict[str, Job] = {}

    def approximate_levels(self) -> tuple[Raster, ...]:
        """The levels below full resolution, for `Image.levels`. None reads the whole file."""
        return tuple(
            _DraftLevel(self, number - self._first_drafted, level)
            if number >= self._first_drafted and isinstance(level, Reduced)
            else level
            for number, level in enumerate(self.levels)
            if number
        )

    @property
    def is_busy(self) -> bool:
        return bool(self._running)

    @property
    def share_refined(self) -> float:
        """Of the plane that was last looked at."""
        with self._condition:
            draft = next(reversed(self._drafts.values()), None)
        return draft.done / draft.total if draft else 1.0

    def read_best_available(self, number: int, plane: Plane, box: Box, timeout: float = 0) -> Array:
        """The best pixels for `box` of a level that can be had within `timeout` seconds.

        Those of the coarsest levels are a view, which goes on improving.
        """
        deadline = time.perf_counter() + timeout
        if number >= self._first_drafted:
            self.draft(plane).sketched.wait(timeout)
        elif missing := self._missing(number, plane, box):
            with self._condition:
                self._wanted = missing  # what was wanted before has left the view
                self._start("tiles", self._fetch_tile)
                self._condition.wait_for(lambda: not self._wanted, deadline - time.perf_counter())
        return self._at_hand(number, plane, box)

    def draft(self, plane: Plane) -> Draft:
        """The coarsest levels of `plane`, whose refinement now comes before that of others."""
        with self._condition:
            draft = self._drafts.pop(plane, None) or Draft(self._drafted, plane)
            self._drafts[plane] = draft
            if len(self._drafts) > _DRAFTS_KEPT:
                del self._drafts[next(iter(self._drafts))]
            if draft.done < draft.total:
                self._start("drafts", self._improve_draft)
        return draft

    def stop(self) -> None:
        """End the background work. It resumes if pixels are asked for again."""
        with self._condition:
            self._wanted = []
            for job in self._running.values():
                job.cancel()

    def _missing(self, number: int, plane: Plane, box: Box) -> list[_Key]:
        """The tiles that are not at hand, those nearest the middle last."""
        cover = box.snapped(*_TILE) & self.levels[number].bounds
        tiles = [t for t in cover.split(*_TILE) if self._tiles.peek((number, plane, t)) is None]
        tiles.sort(key=partial(math.dist, box), reverse=True)
        return [(number, plane, tile) for tile in tiles]

    def _at_hand(self, number: int, plane: Plane, box: Box) -> Array:
        if number >= self._first_drafted:
            return self.draft(plane).arrays[number - self._first_drafted][box.slices]
        level, coarser = self.levels[number : number + 2]
        out = level.empty(box)
        for part in box.split(*_TILE):
            tile = part.snapped(*_TILE) & level.bounds
            if (pixels := self._tiles.peek((number, plane, tile))) is not None:
                out[part.within(box).slices] = pixels[part.within(tile).slices]
            else:
                ys, xs = nearest_indices(part, level.bounds.shape, coarser.bounds.shape)
                under = Box(int(ys[0]), int(xs[0]), int(ys[-1]) + 1, int(xs[-1]) + 1)
                pixels = self._at_hand(number + 1, plane, under)
                out[part.within(box).slices] = enlarged(pixels, ys - ys[0], xs - xs[0])
        return out

    def _start(self, name: str, take: Callable[[], Callable[[], None] | None]) -> None:
        """Have a thread do the tasks that `take` gives, until there are none. Hold the lock."""
        if (job := self._running.get(name)) is None or job.stop.is_set():
            # Half the cores, and always one, stay with the window.
            self._running[name] = fresh = Job(workers=max(worker_count() // 2, 1))
            work = partial(self._work, name, fresh, take)
            threading.Thread(target=work, name=f"microprep-{name}", daemon=True).start()

    def _work(self, name: str, job: Job, take: Callable[[], Callable[[], None] | None]) -> None:
        with job.active():
            while True:
                with self._condition:
                    self.problems += [text for text in job.warnings if text not in self.problems]
                    if job.stop.is_set() or (task := take()) is None:
                        if self._running.get(name) is job:
                            del self._running[name]
                        return
                try:
                    task()
                except Cancelled:
                    pass
                except Exception as error:  # nobody waits for this thread: it must be told
                    job.warnings.append(str(error) or type(error).__name__)

    def _fetch_tile(self) -> Callable[[], None] | None:
        return partial(self._fetch, self._wanted[-1]) if self._wanted else None

    def _fetch(self, key: _Key) -> None:
        number, plane, tile = key
        try:
            self._tiles.get(key, lambda _: self.levels[number].read(plane, tile).copy())
            self.changes += 1
        finally:
            with self._condition:
                self._wanted = [other for other in self._wanted if other != key]
                self._condition.notify_all()

    def _improve_draft(self) -> Callable[[], None] | None:
        unfinished = [draft for draft in self._drafts.values() if draft.done < draft.total]
        if not unfinished:
            return None
        blank = [draft for draft in unfinished if not draft.sketched.is_set()]
        return partial(self._improve, (blank or unfinished)[-1])

    def _improve(self, draft: Draft) -> None:
        with self._condition:  # what the user is looking at comes first
            self._condition.wait_for(lambda: not (self._wanted and draft.sketched.is_set()), 0.2)
        was_blank = not draft.sketched.is_set()
        draft.improve()
        now = time.perf_counter()
        if was_blank or draft.done == draft.total or now > self._announced + _ANNOUNCE_SECONDS:
            self.changes, self._announced = self.changes + 1, now


class _DraftLevel(Raster):
    worker_readable = False

    def __init__(self, overview: Overview, index: int, like: Raster) -> None:
        super().__init__(like.shape, like.dtype, has_samples=like.samples > 0)
        self._overview, self._index, self._like = overview, index, like

    def __reduce__(self) -> tuple[Any, ...]:
        """An image takes its levels to a cluster, where drafts and threads cannot follow."""
        return copy.copy, (self._like,)

    def read(self, plane: Plane, box: Box) -> Array:
        while not (draft := self._overview.draft(plane)).sketched.wait(0.05):
            check_cancelled()
        return draft.arrays[self._index][box.slices].copy()


def _pyramid(image: Image) -> list[Raster]:
    """The image's levels, and halved ones wherever the next is much coarser or there is none."""
    stored, labels = [image.raster, *image.levels], holds_labels(image)
    levels: list[Raster] = []
    for level, following in zip(stored, [*stored[1:], None], strict=True):
        levels.append(level)
        least = 3 * _side(following) if following else COARSEST_SIDE
        halvings = 0
        while _side(levels[-1]) > least:
            halvings += 1
            levels.append(Reduced(level, halvings, labels=labels))
    return levels


def _side(level: Raster) -> int:
    return max(level.bounds.shape)


def _drafted(levels: list[Raster], *, labels: bool) -> list[Reduced]:
    """The coarsest levels, as far as they are small and come from one pass over one level."""
    drafted: list[Reduced] = []
    for level in reversed(levels):
        too_large = drafted and level.bounds.area * level.pixel_bytes > DRAFT_BYTES
        if too_large or not isinstance(level, Reduced):
            break
        drafted.insert(0, level)
    return drafted or [Reduced(levels[-1], 0, labels=labels)]
