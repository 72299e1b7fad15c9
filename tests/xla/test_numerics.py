import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32

from amsjax._xla.numerics import LongSum, kth_lowest
from amsjax._xla.threefry import threefry, threefry_once


@pytest.mark.parametrize("ours", [threefry, threefry_once])
def test_threefry_is_that_of_jax(ours):
    """The words include every bit pattern of NaN, which packing as floats must not disturb."""
    key, counters = jnp.array([123, 456], jnp.uint32), jnp.arange(200_000, dtype=jnp.uint32)
    words = jax.jit(ours)((key[0], key[1]), *counters.reshape(2, -1))
    np.testing.assert_array_equal(np.concatenate(words), threefry_2x32(key, counters))


@pytest.mark.parametrize("k", [1, 2, 17, 49, 50])
def test_kth_lowest_with_ties_and_infinities(k):
    values = np.random.default_rng(k).normal(size=(8, 50)).round(1).astype(np.float32)
    values[0, :3], values[1, :3] = np.inf, -np.inf
    np.testing.assert_array_equal(kth_lowest(jnp.asarray(values), k), np.sort(values)[:, k - 1])


def test_a_long_sum_counts_exactly_far_beyond_float32():
    terms = np.random.default_rng(0).integers(0, 5000, (100_000, 1), np.int32)
    total, _ = jax.lax.scan(lambda total, term: (total.plus(term), None), LongSum.zeros(1), terms)
    assert jax.device_get(total).as_count() == terms.sum(dtype=np.int64)
