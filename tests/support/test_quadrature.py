"""The oracle against values computed independently of it."""

import pytest

from tests.support import quadrature


@pytest.mark.parametrize(("beta", "exact"), [(8, 3.59659e-4), (24, 1.20315e-10)])
def test_drift(beta, exact):
    assert quadrature.drift(beta).probability(1.0) == pytest.approx(exact, rel=5e-6, abs=0)


@pytest.mark.parametrize(
    ("beta", "exact", "steps", "time"),
    [(5, 1.58460e-3, 134.19, 180.46), (15, 1.28229e-7, 176.86, 3.6825e6)],
)
def test_double_well(beta, exact, steps, time):
    well = quadrature.double_well(beta)
    assert well.probability(-0.9) == pytest.approx(exact, rel=5e-6, abs=0)
    assert well.steps_given_success(-0.9) == pytest.approx(steps, abs=0.005)
    unbounded = quadrature.double_well(beta, low=-2.2)
    assert 0.01 * unbounded.mean_steps(-1.0) == pytest.approx(time, rel=5e-5)
