"""The array of the fleet's arithmetic."""

import numpy as np
from numpy.typing import NDArray

Vector = NDArray[np.float64]
