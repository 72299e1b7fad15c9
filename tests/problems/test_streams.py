import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from amsjax._problems import streams
from amsjax._xla.special import log_of_fraction
from amsjax._xla.threefry import threefry
from tests.support.statistics import assert_mean

STREAM = (jnp.uint32(1), jnp.uint32(2))


@pytest.mark.parametrize("dtype", [jnp.float32, jnp.float64])
def test_normals_are_normal_and_independent(x64, dtype):
    pairs = np.asarray(jax.jit(lambda: streams.normal_pair(STREAM, jnp.arange(2**21), 0, dtype))())
    first, second = pairs.real.astype(float), pairs.imag.astype(float)
    for values in (first, second, (first + second) / np.sqrt(2)):
        assert stats.kstest(values, "norm").pvalue > 1e-4
        assert_mean(values**2, 1)
        assert_mean(values > 3.5, stats.norm.sf(3.5))
    assert_mean(first**2 * second**2, 1)
    assert_mean(first[1:] * first[:-1], 0)


def test_the_tails_of_float32_normals_pass_seven_deviations(monkeypatch):
    monkeypatch.setattr(streams, "threefry_once", lambda *_: (jnp.uint32(0), jnp.uint32(2**31)))
    assert 7.4 < streams.normal_pair(STREAM, 0, 0, jnp.float32).real < 7.5


def test_wide_indices_are_exact():
    rng = np.random.default_rng(0)
    high, low = rng.integers(0, 2**32, (2, 5000), np.uint32)
    sizes = rng.integers(1, 2**31, 5000, np.int32)
    exact = [
        (int(h) << 32 | int(v)) * int(s) >> 64 for h, v, s in zip(high, low, sizes, strict=True)
    ]
    found = streams.wide_index_below((jnp.asarray(high), jnp.asarray(low)), jnp.asarray(sizes))
    np.testing.assert_array_equal(found, exact)


def test_the_log_without_special_cases():
    x = np.concatenate([np.geomspace(2.0**-40, 1, 5001), 1 - 2.0 ** -np.arange(1, 25)], dtype="f4")
    np.testing.assert_allclose(log_of_fraction(jax.numpy.asarray(x)), np.log(x.astype(float)), 4e-7)


def test_thirteen_rounds_give_the_published_answer():
    """Random123's known answer for a key and a counter of zeros."""
    zero = np.uint32(0)
    assert list(map(int, threefry((zero, zero), 0, 0, rounds=13))) == [0x9D1C5EC6, 0x8BD50731]
