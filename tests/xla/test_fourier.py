"""Written-out transforms against NumPy's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from amsjax._xla.jaxprs import all_equations, run
from amsjax._xla.streamlining import streamlined


@pytest.mark.parametrize(("n", "is_written_out"), [(128, True), (315, True), (131, False)])
def test_all_four_kinds(n, is_written_out):
    def transforms(fft, z):
        return fft.fft(z), fft.ifft(z), fft.rfft(z.real), fft.irfft(z[: n // 2 + 1], n)

    z = np.random.default_rng(0).normal(size=(n, 2)).astype(np.float32).view(np.complex64)[:, 0]
    program = streamlined(jax.make_jaxpr(lambda z: transforms(jnp.fft, z))(z))
    assert all(e.primitive.name != "fft" for e in all_equations(program)) == is_written_out
    found = jax.jit(lambda z: run(program, z))(z)
    for ours, exact in zip(found, transforms(np.fft, z.astype(complex)), strict=True):
        np.testing.assert_allclose(ours, exact, atol=1e-6 * abs(exact).max())
