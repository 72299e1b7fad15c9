"""Static problems with known probabilities, each hard in its own way."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from scipy import integrate, stats

from amsjax import Exceedance, Independent, StandardNormal

tail = stats.norm.sf


class Known(NamedTuple):
    problem: Exceedance
    probability: float


def linear(dim: int, threshold: float) -> Known:
    problem = Exceedance(lambda u: u.sum() / math.sqrt(dim), StandardNormal(dim), threshold)
    return Known(problem, tail(threshold))


def _normal_mean(function: object) -> float:
    return integrate.quad(lambda v: function(v) * stats.norm.pdf(v), -12, 12, epsabs=0)[0]


def _either(first: float, second: float) -> float:
    return first + second - first * second


def known_problems() -> dict[str, Known]:
    plane, hundred = StandardNormal(2), StandardNormal(100)
    return {
        "half-space, d = 100": linear(100, 6.0),
        "200 regions, d = 100": Known(
            Exceedance(lambda u: jnp.abs(u).max(), hundred, 5.5),
            -math.expm1(100 * math.log1p(-2 * tail(5.5))),
        ),
        "outside a ball, d = 100": Known(
            Exceedance(lambda u: u @ u, hundred, 190.0), stats.chi2.sf(190, 100)
        ),
        "20 exponentials": Known(
            Exceedance(jnp.sum, Independent([stats.expon()] * 20), 50.0), stats.gamma.sf(50, 20)
        ),
        "four corners": Known(
            Exceedance(lambda u: jnp.abs(u).min(), plane, 3.5), (2 * tail(3.5)) ** 2
        ),
        # The region that matters has the lower score at every level but the last few.
        "a misleading slope": Known(
            Exceedance(lambda u: jnp.maximum(u[0] - 4.5, (u[1] - 5.5) / 2), plane, 0.0),
            _either(tail(4.5), tail(5.5)),
        ),
        "a narrow parabola": Known(
            Exceedance(lambda u: u[0] - 20 * u[1] ** 2, plane, 4.0),
            _normal_mean(lambda v: tail(4 + 20 * v**2)),
        ),
        "a small disc": Known(
            Exceedance(lambda u: -jnp.hypot(u[0] - 2, u[1]), plane, -1e-3),
            stats.ncx2.cdf(1e-6, 2, 4),
        ),
        "two Cauchy tails": Known(
            Exceedance(jnp.sum, Independent([stats.cauchy()] * 2), 1e7), stats.cauchy.sf(5e6)
        ),
        "a staircase": Known(Exceedance(lambda u: jnp.floor(u[0]), plane, 4.5), tail(5)),
    }
