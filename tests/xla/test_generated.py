"""On generated programs, the rewrite itself, with no fallback, equals plain JAX."""

import jax
import numpy as np
import pytest

from amsjax._xla import agreement, components
from amsjax._xla.traced import _taking_scalars, trace
from tests.xla.programs import generated

SEEDS = [
    *range(4),
    *(pytest.param(seed, marks=pytest.mark.extended) for seed in range(4, 10)),
    *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(10, 200)),
]


def columns(arrays):
    return [column for array in arrays for column in np.asarray(array).reshape(16, -1).T]


def run(function, *arguments):
    lowered = jax.jit(function).lower(*arguments)
    return lowered.compile({"xla_backend_optimization_level": 0})(*arguments)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_rewrite_equals_plain_jax(seed):
    function, operand, arrays = generated(seed, length=8)
    traced = trace(function, operand, *(jax.ShapeDtypeStruct(a.shape[1:], a.dtype) for a in arrays))
    rewritten = _taking_scalars(traced.program, components.evaluate)

    found = run(type(traced)(traced.operands, rewritten).__call__, *columns(arrays))
    expected = columns(run(jax.vmap(function, (None, 0, 0, 0, 0)), operand, *arrays))
    assert [column.dtype for column in found] == [column.dtype for column in expected]
    np.testing.assert_array_equal(np.array(found, float), np.array(expected, float))
    if seed % 4 == 0:  # and the check that guards it raises no false alarm
        assert agreement.agree(traced.program.jaxpr, rewritten.jaxpr, len(traced.operands))
