"""Names for types that every package uses."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.floating[Any]]
# For matrices whose speed is that of memory, and whose rounding does no harm.
Singles = NDArray[np.float32]
