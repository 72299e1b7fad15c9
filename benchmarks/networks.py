"""Jump processes on one core: `python -m benchmarks.networks`.

Jumps a second beside rebop (the extra `compare`), and `guided` beside `ams` on the futile cycle.
"""

import argparse
import importlib.util
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import amsjax
from benchmarks import harness

FUTILE_EXACT = 1.73815e-7


class MassAction(NamedTuple):
    """Each reaction is a constant, its reactants and its products. A rate is the constant times
    the falling powers of the reactants' counts."""

    reactions: list[tuple[float, list[int], list[int]]]
    start: list[int]
    duration: float

    def process(self) -> amsjax.JumpProcess:
        jumps = np.zeros((len(self.reactions), len(self.start)), int)
        order = max(len(used) for _, used, _ in self.reactions)
        who, less = np.zeros((2, order, len(jumps)), int)
        who -= 1
        for r, (_, used, made) in enumerate(self.reactions):
            np.add.at(jumps[r], made, 1)
            np.add.at(jumps[r], used, -1)
            for i, s in enumerate(used):
                who[i, r], less[i, r] = s, used[:i].count(s)
        constants = np.array([constant for constant, _, _ in self.reactions])

        def rates(x: jax.Array) -> jax.Array:
            if len(jumps) > 32:
                return constants * math.prod(jnp.append(x, 1.0)[who] - less)
            products = []
            for constant, used, _ in self.reactions:
                for i, s in enumerate(used):
                    constant = constant * (x[s] - used[:i].count(s))
                products.append(constant)
            return jnp.array(products)

        return amsjax.JumpProcess(rates, jumps)


def schlogl() -> MassAction:
    births = [(0.015, [0, 0], [0, 0, 0]), (200.0, [], [0])]
    return MassAction([*births, (1e-4 / 6, [0, 0, 0], [0, 0]), (3.5, [0], [])], [82], 20.0)


def futile_cycle() -> MassAction:
    reactions = []
    for enzyme, substrate, bound, product in ((0, 1, 2, 4), (3, 4, 5, 1)):
        pair = [enzyme, substrate]
        reactions += [(1.0, pair, [bound]), (1.0, [bound], pair), (0.1, [bound], [enzyme, product])]
    return MassAction(reactions, [1, 50, 0, 1, 50, 0], 5000.0)


def large_network() -> MassAction:
    """100 species, each made, lost, and turned into another by a third."""
    rng, reactions = np.random.default_rng(0), []
    for s in range(100):
        other, catalyst = ((s + 1 + rng.choice(99, 2, replace=False)) % 100).tolist()
        reactions += [(20.0, [], [s]), (1.0, [s], []), (0.05, [s, catalyst], [other, catalyst])]
    return MassAction(reactions, [20] * 100, 3.0)


NETWORKS = {
    "Schlögl": schlogl,
    "futile cycle": futile_cycle,
    "100 species, 300 reactions": large_network,
}


def cpu_timed(function: Callable[[], Any]) -> tuple[Any, float]:
    began = time.process_time()
    return function(), time.process_time() - began


def speed(name: str, scale: float) -> harness.Row:
    """Both simulate the same stretch of time, so both take the same mean number of jumps."""
    network = NETWORKS[name]()
    process, key = network.process(), jax.random.key(0)
    n = max(int((8192 if len(network.start) < 10 else 256) * scale), 128)
    free = amsjax.Transition(
        process, network.start, in_b=lambda x: x[0] < 0, horizon=network.duration
    )

    def sample(n: int) -> Any:
        return amsjax.simulate(key, process, network.start, times=[network.duration], n_samples=n)

    _, first_call = cpu_timed(lambda: sample(2))
    _, seconds = cpu_timed(lambda: sample(n))
    jumps = amsjax.monte_carlo(key, free, n_samples=128).runs.steps.sum() / 128 - 1
    row = {"network": name, "first call, s": first_call, "jumps/s": n * jumps / seconds}
    if importlib.util.find_spec("rebop") is not None:
        row["rebop, jumps/s"] = jumps / _rebop_seconds(network, max(int(200 * scale), 10))
        row["ratio"] = row["jumps/s"] / row["rebop, jumps/s"]
    return row


def _rebop_seconds(network: MassAction, n: int) -> float:
    """Of one trajectory, less what a call costs with no jump, in rebop's quicker layout."""
    import rebop

    system = rebop.Gillespie()
    for constant, used, made in network.reactions:
        system.add_reaction(constant, [f"S{s}" for s in used], [f"S{s}" for s in made])
    start = {f"S{s}": count for s, count in enumerate(network.start)}

    def seconds(duration: float, sparse: bool) -> float:
        def runs() -> Any:
            return [system.run(start, duration, 1, rng=i, sparse=sparse) for i in range(n)]

        return cpu_timed(runs)[1] / n

    seconds(1e-9, False)
    return min(seconds(network.duration, s) - seconds(1e-9, s) for s in (False, True))


def steering(scale: float) -> list[harness.Row]:
    network, key = futile_cycle(), jax.random.key(0)
    problem = amsjax.Transition(
        network.process(), network.start, lambda x: -x[4], z_max=-26, horizon=100.0
    )
    guide, learning = cpu_timed(lambda: amsjax.learn_guide(key, problem))
    methods: dict[str, tuple[Callable[[int], Any], int]] = {
        "ams": (lambda n: amsjax.ams(key, problem, n_replicas=1000, n_runs=n), 384),
        "guided": (lambda n: amsjax.guided(key, problem, guide=guide, n_runs=n), 512),
    }
    rows: list[harness.Row] = []
    for name, (method, n_runs) in methods.items():
        method(2)
        estimate, seconds = cpu_timed(lambda m=method, n=n_runs: m(max(int(n * scale), 128)))
        cost = (estimate.std_error / FUTILE_EXACT) ** 2 * seconds
        rows.append(
            {
                "method": name,
                "over exact": estimate.probability / FUTILE_EXACT,
                "error": estimate.std_error / FUTILE_EXACT,
                "seconds": seconds,
                "relative variance × s": cost,
                "gain": rows[0]["relative variance × s"] / cost if rows else None,
                "learning, s": learning if rows else None,
            }
        )
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["speed", "guided"])
    parser.add_argument("--scale", type=float, default=1.0, help="of the number of paths")
    given, tables = parser.parse_args(), {}
    if given.only != "guided":
        tables["Plain simulation"] = [harness.isolated(speed, n, given.scale) for n in NETWORKS]
    if given.only != "speed":
        tables["Futile cycle"] = harness.isolated(steering, given.scale)
    harness.report(tables)


if __name__ == "__main__":
    main()
