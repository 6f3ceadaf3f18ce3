"""Choosing a few rows or entries by which to judge a whole matrix."""

import numpy as np
from numpy.typing import NDArray


def scattered(count: int, extent: int) -> NDArray:
    """So many numbers below `extent`. An even stride could keep step with a grid; these do not."""
    return np.arange(count, dtype=np.int64) * 2_654_435_761 % extent
