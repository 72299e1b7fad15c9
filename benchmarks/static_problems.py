"""Static problems with known probabilities, each hard in its own way."""

import json
import math
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
from scipy import integrate, stats

from amsjax import Exceedance, Independent, StandardNormal

tail = stats.norm.sf
PUBLIC_FILE = Path(__file__).parents[2] / "shared" / "data" / "reliability.json"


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


def counterexamples() -> dict[str, Known]:
    """Scores whose shape misleads splitting, of the kinds that Breitung (2019) describes."""

    def kinked(first_kink: float, second_kink: float, first: float, second: float) -> Known:
        """Two modes, of which the nearer is flat until just before it fails."""

        def score(u: Any) -> Any:
            flat = first - first_kink + 0.1 * (first_kink - u[0])
            steep = 0.1 * (second - second_kink) + second_kink - u[1]
            return -jnp.minimum(
                jnp.where(u[0] > first_kink, first - u[0], flat),
                jnp.where(u[1] > second_kink, 0.1 * (second - u[1]), steep),
            )

        return Known(Exceedance(score, plane, 0.0), _either(tail(first), tail(second)))

    def by_angle(radius: Any) -> float:
        def beyond(angle: float) -> float:
            return math.exp(-(radius(angle) ** 2) / 2) / (2 * math.pi)

        return integrate.quad(beyond, 0, 2 * math.pi, epsabs=0, limit=200)[0]

    plane = StandardNormal(2)
    return {
        "kinked modes": kinked(3.5, 2, 4, 5),
        "kinked modes, rarer": kinked(5.5, 2, 6, 7),
        "a logistic mode": Known(
            Exceedance(
                lambda u: -jnp.minimum(5 - u[0], 1 / (1 + jnp.exp(-2 * (u[1] + 4))) - 0.5),
                plane,
                0.0,
            ),
            _either(tail(5), tail(4)),
        ),
        "a heavy tail takes over": Known(
            Exceedance(lambda u: 0.1 * u[0] + jnp.exp(u[1] ** 2 / 2 - 10) * (u[1] > 0), plane, 0.6),
            _normal_mean(
                lambda v: tail(math.sqrt(max(2 * math.log(0.6 - 0.1 * v) + 20, 0))) if v < 6 else 1
            ),
        ),
        "four hyperbolas": Known(
            Exceedance(lambda u: jnp.abs(u[0] * u[1]), plane, 12.5),
            _normal_mean(lambda v: 2 * tail(12.5 / max(abs(v), 1e-9))),
        ),
        "a wavy circle": Known(
            Exceedance(
                lambda u: jnp.hypot(*u) - 0.5 * jnp.sin(7 * jnp.arctan2(u[1], u[0])), plane, 5.0
            ),
            by_angle(lambda angle: 5 + 0.5 * math.sin(7 * angle)),
        ),
    }


def public_entries(file: Path = PUBLIC_FILE) -> dict[str, Any]:
    """Problems of the otbenchmark collection, from JSON of this form.

    {"problems": [{"name": "R-S", "p": 0.07865, "g": "x[0] - x[1]", "marginals": [
        {"dist": "normal", "mean": 4, "std": 1}, {"dist": "normal", "mean": 2, "std": 1}]}]}

    A "lognormal" has "mu_log" and "sigma_log". `g` fails below 0, and is run as Python.
    """
    return {entry["name"]: entry for entry in json.loads(file.read_text())["problems"]}


def from_entry(entry: Any) -> Known:
    def law(marginal: Any) -> Any:
        if marginal["dist"] == "lognormal":
            return stats.lognorm(marginal["sigma_log"], scale=math.exp(marginal["mu_log"]))
        assert marginal["dist"] == "normal"
        return stats.norm(marginal["mean"], marginal["std"])

    limit_state = compile(entry["g"], entry["name"], "eval")

    def score(x: Any) -> Any:
        return -eval(limit_state, {"np": jnp, "x": x})

    return Known(Exceedance(score, Independent(map(law, entry["marginals"])), 0.0), entry["p"])
