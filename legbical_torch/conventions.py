"""Constants that docs/conventions.md fixes."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]

GRAVITY = 9.81  # m/s², along the world's -z
MOST_CONTACTS = 8
