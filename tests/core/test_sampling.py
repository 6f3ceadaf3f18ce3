"""A sample of rows must not keep step with a grid."""

import numpy as np
import pytest

from spcg.operators.sampling import sample_indices


@pytest.mark.parametrize("count", [48, 61, 300])
def test_few_sampled_rows_lie_on_the_edge_of_any_grid(count):
    for side in range(30, 400):
        across, along = np.divmod(sample_indices(count, side * side), side)
        assert 0 <= across.min() <= across.max() < side
        assert np.mean((across % (side - 1) == 0) | (along % (side - 1) == 0)) < 0.3, side
