"""The type of a NumPy array, for every layer. Importing it does not import Numba."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
