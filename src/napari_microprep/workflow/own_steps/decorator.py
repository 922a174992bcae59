"""Make a step of a plain function."""

from __future__ import annotations

import functools
import inspect
import sys
import uuid
from collections.abc import Callable
from typing import Any, ClassVar, overload

import numpy as np
from numpy.typing import DTypeLike

from napari_microprep.engine.steps.packages import package_of
from napari_microprep.engine.steps.step import ImageLike
from napari_microprep.workflow.catalogue import our_declaration
from napari_microprep.workflow.own_steps.signature import fields_of
from napari_microprep.workflow.own_steps.steps import Calling, FindingObjects, OnPlanes, OnTiles

Function = Callable[..., Any]
Margin = float | Callable[..., float] | None
_TAKEN = frozenset({*dir(Calling), *Calling.model_fields, "name", "title", "enabled", "rgb"})
_MOST_REMEMBERED = 256
_latest: dict[tuple[str, str], StepFunction] = {}
"""By module and name. A step stays known to recipes even if its maker keeps no reference to it."""


class StepFunction:
    """What `step` returns: it is called like any of our filters."""

    def __init__(
        self,
        function: Function,
        margin: Margin,
        name: str,
        dtype: DTypeLike | None,
        labels: bool,
        module: str,
    ) -> None:
        functools.update_wrapper(self, function, updated=())
        self.function, self.margin, self.dtype = function, margin, dtype
        self._recipe = function, margin, name, dtype, labels, module
        self._trials: dict[str, Any] = {}
        fields = fields_of(function)
        if taken := sorted(_TAKEN & fields.keys()):
            raise ValueError(f"a step cannot have a parameter called {taken[0]!r}: rename it")
        base: Any = FindingObjects if labels else OnPlanes if margin is None else OnTiles
        namespace = {
            "__module__": module,
            # dask tells steps apart by this, and a notebook may define one name many times.
            "__qualname__": f"{name}_{uuid.uuid4().hex}",
            "__doc__": _help_of(function, name),
            "__annotations__": {key: kind for key, (kind, _) in fields.items()}
            | {"name": ClassVar[str]},
            "name": name,
            **{key: field for key, (_, field) in fields.items()},
        }
        if our_declaration(name) and not package_of(type(name, (), {"__module__": module})):
            raise ValueError(f"napari-microprep has a step called {name!r}: give another name=")
        self.declared: type[Calling] = type(base)(name, (base,), namespace)
        self.declared.step_function = self

    def __call__(
        self, image: ImageLike, /, *values: Any, rgb: bool | None = None, **named: Any
    ) -> ImageLike:
        """Filter `image`; `roi` and `only_channel` may be among the values."""
        return self._step(values, named).run(image, rgb)

    def check_margin(self, *values: Any, dtype: DTypeLike = np.float32, **named: Any) -> None:
        """Raise ValueError if, with these values, tiles differ from the whole image."""
        made = self._step(values, named)
        if isinstance(made, OnTiles) and (fault := made.seam_fault(np.dtype(dtype))):
            raise ValueError(fault)

    def _step(self, values: tuple[Any, ...], named: dict[str, Any]) -> Calling:
        names = list(self.declared.parameters())
        if len(values) > len(names):
            raise TypeError(f"{self.declared.name} takes at most {len(names)} values")
        return self.declared.create(**dict(zip(names, values, strict=False)), **named)

    def remembered(self, key: tuple[Any, ...], trial: Callable[[], Any]) -> Any:
        """The outcome of `trial`, which is run once for each step and pixel type in `key`."""
        made, *rest = key
        text = repr(([getattr(made, name) for name in made.parameters()], rest))
        if text not in (trials := self._trials):
            if len(trials) > _MOST_REMEMBERED:
                trials = self._trials = {}
            trials[text] = trial()
        return trials[text]

    def rebuilt(self, values: dict[str, Any]) -> Calling:
        """The step of these checked values, in another process."""
        return self.declared.model_construct(**values)

    def __reduce__(self) -> Any:
        """By name where a worker can import it; else as the function itself."""
        module, name = self._recipe[-1], getattr(self, "__qualname__", "")
        at_home = module == self.__module__ != "__main__"
        if at_home and getattr(sys.modules.get(module), name, None) is self:
            return name
        return StepFunction, self._recipe


def _help_of(function: Function, name: str) -> str:
    text = (inspect.getdoc(function) or "").partition("\n\n")[0]
    return " ".join(text.split()) or f"Apply the function {name}."


@overload
def step(function: Function, /, **options: Any) -> StepFunction: ...
@overload
def step(**options: Any) -> Callable[[Function], StepFunction]: ...
def step(  # type: ignore[misc]
    function: Function | None = None,
    /,
    *,
    margin: Margin = None,
    name: str | None = None,
    dtype: DTypeLike | None = None,
    labels: bool = False,
) -> Any:
    """Make a step of a function from one plane of pixels to another of the same shape.

    The step is lazy, takes ``roi=``, and has a form with a preview, a command, and a place in
    recipes and batches. The function's other parameters are those of the step. It gets each
    colour by itself, and the nearest data in place of no data.

    Parameters
    ----------
    function
        Usually given by writing ``@mp.step(...)`` above it.
    margin
        How many pixels away a pixel can affect the result: a number, or a function of some of
        the step's parameters. Without it, the function gets each plane whole, which is exact
        for any function but must fit in memory. A margin is tried on a generated picture before
        its first use, with a warning if it is too narrow; ``check_margin`` raises an error.
    name
        What recipes call it; by default, the function's name.
    dtype
        The type of the result. By default, the type that the function returns in a trial.
    labels
        Whether the function returns the ids of objects. It then gets all colours together, and
        `margin` must exceed the largest object. Each object gets one id in the whole plane.

    Returns
    -------
    callable
        A filter like any of ours, or a decorator that makes one.

    See Also
    --------
    Step : The class to derive from for anything more.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy import ndimage
    >>> @step(margin=lambda size: size // 2)
    ... def brightest(pixels, size: int = 3):
    ...     return ndimage.maximum_filter(pixels, size)
    >>> brightest(np.array([[0, 0, 0, 9]], np.uint8), size=5)
    array([[0, 9, 9, 9]], dtype=uint8)
    >>> brightest.check_margin(size=5)
    """
    # The step belongs to whoever makes it, who may wrap a function of another package.
    module = sys._getframe(1).f_globals.get("__name__", "__main__")

    def decorate(function: Function) -> StepFunction:
        if not callable(function):
            raise TypeError("step takes a function; give the margin by name, as margin=...")
        chosen = name or getattr(function, "__name__", "")
        if not chosen.isidentifier():
            raise ValueError("give the step a name= of letters, digits and underscores")
        made = _latest[module, chosen] = StepFunction(
            function, margin, chosen, dtype, labels, module
        )
        return made

    return decorate if function is None else decorate(function)
