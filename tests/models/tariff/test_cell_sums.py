import numpy as np
import pytest

from fs_keras.models.tariff._cell_sums import CellSums


@pytest.mark.parametrize(("rows", "size"), [(0, 3), (5, 1), (1003, 7), (1003, 5000)])
def test_totals_and_look_ups_agree_with_numpy(rows, size):
    rng = np.random.default_rng(0)
    cell, values = rng.integers(size, size=rows, dtype=np.int32), rng.random(rows)
    cells, by_cell = CellSums(cell, size), rng.random(size)
    np.testing.assert_allclose(cells.total(values), np.bincount(cell, values, size))
    np.testing.assert_array_equal(cells.spread(by_cell), by_cell[cell])
