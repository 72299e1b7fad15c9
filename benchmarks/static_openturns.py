"""OpenTURNS's methods on a public reliability problem, at their best: symbolic, and in blocks."""

import ast
import contextlib
import math
import time
from typing import Any

import numpy as np

_BLOCK, _BLOCKS = 1000, 10
_SIGMAS, _MOST_SECONDS = 4, 2.0
_FUNCTIONS = {"minimum": "min", "maximum": "max"}
_OPERATORS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "^"}


def quickest(entry: Any, error: float, repeats: int) -> tuple[str, float]:
    """Of the methods that are right, the one that reaches `error` first, and its CPU seconds."""
    import openturns as ot

    ot.TBB.Disable()
    ot.Log.Show(ot.Log.NONE)
    ot.RandomGenerator.SetSeed(1)
    event, times = _event(ot, entry), {}
    for name, prepare in {"subset": _subset, "FORM + IS": _form, "cross-entropy": _entropy}.items():
        with contextlib.suppress(RuntimeError, TypeError, ValueError):  # FORM found no point
            began = time.process_time()
            make = prepare(ot, event)
            setup = time.process_time() - began
            ratios, seconds = _repeated(make, repeats)
            ratios /= entry["p"]
            noise = ratios.std(ddof=1) / math.sqrt(len(ratios))
            if abs(ratios.mean() - 1) <= _SIGMAS * noise:
                times[name] = setup + seconds * np.mean((ratios - 1) ** 2) / error**2
    return min(times.items(), key=lambda item: item[1], default=("none is right", math.nan))


def _repeated(make: Any, repeats: int) -> tuple[np.ndarray, float]:
    estimates, seconds = [], 0.0
    for _ in range(repeats):
        began, algorithm = time.process_time(), make()
        algorithm.setBlockSize(_BLOCK)
        algorithm.setMaximumOuterSampling(_BLOCKS)
        algorithm.setMaximumTimeDuration(_MOST_SECONDS)
        with contextlib.suppress(RuntimeError, TypeError):  # a failed run costs it nothing here
            algorithm.run()
            estimates.append(algorithm.getResult().getProbabilityEstimate())
            seconds += time.process_time() - began
    if len(estimates) < 2:
        raise RuntimeError("The method failed.")
    return np.array(estimates), seconds / len(estimates)


def _subset(ot: Any, event: Any) -> Any:
    def make() -> Any:
        algorithm = ot.SubsetSampling(event)
        algorithm.setConditionalProbability(0.1)
        return algorithm

    return make


def _form(ot: Any, event: Any) -> Any:
    law, solver = event.getAntecedent().getDistribution(), ot.Cobyla()
    solver.setStartingPoint(law.getMean())
    solver.setMaximumCallsNumber(10_000)
    form = ot.FORM(solver, event)
    form.run()
    shifted = ot.Normal(law.getDimension())
    shifted.setMu(form.getResult().getStandardSpaceDesignPoint())

    def make() -> Any:
        experiment = ot.ImportanceSamplingExperiment(shifted)
        algorithm = ot.ProbabilitySimulationAlgorithm(ot.StandardEvent(event), experiment)
        algorithm.setMaximumCoefficientOfVariation(0)
        return algorithm

    return make


def _entropy(ot: Any, event: Any) -> Any:
    return lambda: ot.StandardSpaceCrossEntropyImportanceSampling(event, 0.1)


def _event(ot: Any, entry: Any) -> Any:
    marginals = [
        ot.LogNormal(m["mu_log"], m["sigma_log"])
        if m["dist"] == "lognormal"
        else ot.Normal(m["mean"], m["std"])
        for m in entry["marginals"]
    ]
    names = [f"x{i}" for i in range(len(marginals))]
    g = ot.SymbolicFunction(names, [_symbolic(ast.parse(entry["g"], mode="eval").body, names)])
    inputs = ot.RandomVector(ot.JointDistribution(marginals))
    return ot.ThresholdEvent(ot.CompositeRandomVector(g, inputs), ot.Less(), 0.0)


def _symbolic(node: ast.expr, names: list[str]) -> str:
    """A NumPy expression in `x`, in the language of a SymbolicFunction."""
    match node:
        case ast.Constant(value):
            return repr(value)
        case ast.Attribute(attr="pi"):
            return repr(math.pi)
        case ast.Subscript(slice=ast.Constant(int(i))):
            return names[i]
        case ast.UnaryOp(ast.USub(), operand):
            return f"(-{_symbolic(operand, names)})"
        case ast.BinOp(left, operator, right):
            return (
                f"({_symbolic(left, names)}{_OPERATORS[type(operator)]}{_symbolic(right, names)})"
            )
        case ast.Call(ast.Attribute(attr="sum"), [ast.Name("x"), *_]):
            return f"({'+'.join(names)})"
        case ast.Call(ast.Attribute(attr=name), arguments):
            inner = ",".join(_symbolic(argument, names) for argument in arguments)
            return f"{_FUNCTIONS.get(name, name)}({inner})"
    raise NotImplementedError(f"No symbolic form is known for {ast.unparse(node)}.")
