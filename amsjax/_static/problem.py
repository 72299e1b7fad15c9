"""An `Exceedance` as the particle engine sees it: a kernel and a goal."""

from typing import Any

import numpy as np

from amsjax._checks import increasing_numbers, is_traced
from amsjax._particles.kernel import Kernel
from amsjax._particles.scheme import Goal
from amsjax._particles.setup import DEFAULT_MIN_LOG_PROBABILITY, DEFAULT_PATIENCE, make_goal
from amsjax._problems.exceedance import Exceedance
from amsjax._problems.inputs import Sampler, Tabulated
from amsjax._static.gaussian import gaussian_kernel
from amsjax._static.sampled import sampled_kernel


def kernel_of(problem: Any) -> Kernel:
    """Trace the problem. Every mistake in a user's function shows here, by name."""
    if not isinstance(problem, Exceedance):
        raise TypeError(
            f"problem must be an Exceedance, not {type(problem).__name__}. "
            "The arguments are (key, problem)."
        )
    if isinstance(problem.inputs, Sampler):
        return sampled_kernel(problem.score, problem.inputs)
    return gaussian_kernel(problem.score, problem.inputs)


def goal_of(
    problem: Exceedance,
    kernel: Kernel,
    levels: Any = None,
    patience: int = DEFAULT_PATIENCE,
    min_log_probability: float = DEFAULT_MIN_LOG_PROBABILITY,
) -> Goal:
    if problem.threshold is None:
        raise ValueError("The problem has no threshold. Give one: Exceedance(score, inputs, 3.0).")
    goal = make_goal(kernel, problem.threshold, problem.inclusive, patience, min_log_probability)
    if levels is None:
        return goal
    levels = np.array(increasing_numbers("levels", levels))
    goal = goal._replace(levels=levels.astype(goal.levels.dtype))
    if not is_traced(goal.threshold) and goal.levels[-1] > goal.threshold:
        raise ValueError(
            f"levels must not pass the threshold, where the runs stop: {levels[-1]:g} is above "
            f"{problem.threshold:g}. Raise the threshold."
        )
    return goal


def settings_of_inputs(problem: Exceedance) -> dict[str, Any]:
    """What the warnings need to know of the inputs."""
    inputs = problem.inputs
    if not isinstance(inputs, Tabulated):
        return {}
    settings = {"lost_tails": [marginal.lost_tail for marginal in inputs._marginals]}
    return settings | {"names": list(inputs.names)} if inputs.names else settings
