"""The steps that are written in vectors, against NumPy."""

import os
import platform

import numpy as np
import pytest

from streamstack.stats import absorb, selection, summary
from streamstack.stats.lanes import WORD
from support import python


def test_the_sort_orders_any_count_and_stays_within_its_last_word():
    rng = np.random.default_rng(0)
    for count in [*range(200), 320, 449, 1024, 1025, 3000]:
        values = rng.choice([*rng.standard_normal(count), np.inf, -np.inf], count)
        room = np.append(values, np.full(2 * WORD, np.nan))
        selection.sort_descending(room, count)
        assert np.array_equal(room[:count], np.sort(values)[::-1]) and np.isnan(room[count + WORD :]).all()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_tile_is_the_negated_transpose(dtype):
    matrix = np.random.default_rng(0).standard_normal((27, 40)).astype(dtype)
    for draws, width in [(1, 1), (7, 9), (8, 8), (27, 3), (27, 21), (16, 37)]:
        tile = summary.new_tile(draws, width)
        absorb.transpose(*summary.flat_view(matrix[:, 3:], matrix.dtype), draws, width, tile)
        assert np.array_equal(tile[:, :draws], -matrix[:draws, 3 : 3 + width].T)


@pytest.mark.skipif(platform.machine().lower() not in ("x86_64", "amd64"), reason="only x86 has two ways")
def test_the_largest_values_are_found_without_avx512_too(tmp_path):
    code = """
        import numpy as np
        from streamstack.stats.selection import largest
        for draws in (5, 64, 203, 1000):
            values, ordered = np.random.default_rng(draws).standard_normal(draws).round(2), np.empty(draws + 64)
            moments = values.min(), values.max(), values.mean(), values.std()
            count, _ = largest(values, 70, -np.inf, moments, 1.0, ordered)
            assert np.array_equal(ordered[:count], np.sort(values)[::-1][:70])
    """
    oldest = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": "", "NUMBA_CACHE_DIR": str(tmp_path)}
    process = python(code, env={**os.environ, **oldest})
    process.communicate()
    assert process.returncode == 0
