"""Weighted sums over all replicas of a run, working and retired (Bréhier eq. 19)."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from amsjax._driver.scheme import static
from amsjax._estimates.expectations import Shapes, observable_columns
from amsjax._estimates.runs import Columns
from amsjax._lanes.chain import IN_B, Chain, Rules
from amsjax._lanes.lanes import Lanes
from amsjax._lanes.observer import Observer, Weighted
from amsjax._lanes.rules import Observables
from amsjax._problems.calling import real_array
from amsjax._xla.kernels import computed_once, put, select, take
from amsjax._xla.numerics import LongSum, widen


def measuring(rules: Rules, observables: Observables) -> Rules:
    """The rules, with an extra that gives the value of each observable."""

    def measure(problem: Any, state: Any, level: Array) -> list[Array]:
        return [
            real_array(name, o._value(name, state.totals[name])) for name, o in observables.items()
        ]

    return dataclasses.replace(rules, extras={**rules.extras, "measure": measure})


def shapes_of(chain: Chain, observables: Observables) -> Shapes:
    values = chain.functions["measure"].program.jaxpr.out_avals if observables else []
    return tuple((name, value.shape) for name, value in zip(observables, values, strict=True))


class Sums(NamedTuple):
    """Arrays [run, quantity]. Each sum has a scale of its own, so none underflows."""

    log_scale: Array
    total: LongSum

    @classmethod
    def zeros(cls, shape: tuple[int, ...], dtype: Any) -> "Sums":
        return cls(jnp.full(shape, -jnp.inf, dtype), LongSum.zeros(shape, dtype))

    def plus(self, log_weight: Array, terms: Array) -> "Sums":
        """Add exp(log_weight) × terms. Weights shrink, so the first term sets a good scale."""
        unset = jnp.isneginf(self.log_scale)
        log_scale = jnp.where(unset & (terms != 0), log_weight, self.log_scale)
        scaled = jnp.where(terms != 0, terms * jnp.exp(log_weight - log_scale), 0)
        return Sums(log_scale, self.total.plus(scaled))


class Notes(NamedTuple):
    findings: Array  # a table [run × replica] of (1, then each observable), and then (in B)
    sums: Sums  # of the findings, of the findings in B, and of top > level for each level


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Tally(Observer):
    levels: Array
    shapes: Shapes = static()

    @classmethod
    def of(cls, chain: Chain, observables: Observables, levels: list[float]) -> "Tally":
        shapes = shapes_of(chain, observables)
        return cls(np.array(levels, chain.layout.level_dtype), shapes)  # type: ignore[arg-type]

    @property
    def reads_all_replicas(self) -> bool:
        return True

    @property
    def _width(self) -> int:
        return 1 + sum(math.prod(shape) for _, shape in self.shapes)

    def blank(self, chain: Chain, slots: int, n: int) -> Notes:
        dtype = jnp.result_type(float)
        sums = Sums.zeros((slots, 2 * self._width + len(self.levels)), dtype)
        return Notes(jnp.zeros((slots * n + 1, self._width + 1), dtype), sums)

    def start(self, notes: Notes, fresh: Array) -> Notes:
        zeros = Sums.zeros(notes.sums.log_scale.shape, notes.findings.dtype)
        return notes._replace(sums=select(fresh, zeros, notes.sums))

    def file(
        self, notes: Notes, chain: Chain, slot: Array, row: Array, lanes: Lanes, mask: Array
    ) -> Notes:
        values = chain.extra("measure", lanes.state, lanes.top) if self.shapes else ()
        pieces = [jnp.ones(len(row)), *values, lanes.ending == IN_B]
        found = jnp.concatenate(
            [piece.reshape(len(row), -1).astype(notes.findings.dtype) for piece in pieces], axis=1
        )
        # This orders the write after the reads of `retire`. Otherwise XLA copies the whole table.
        found, sums = computed_once((found, notes.sums))
        return Notes(put(notes.findings, row, found, mask), sums)

    def copy(self, notes: Notes, row: Array, source: Array, mask: Array) -> Notes:
        return notes._replace(findings=put(notes.findings, row, take(notes.findings, source), mask))

    def retire(self, notes: Notes, replicas: Weighted) -> Notes:
        found = take(notes.findings, replicas.rows)
        values, in_b = found[..., :-1], found[..., -1:] > 0
        log_weight = jnp.where(replicas.mask, replicas.log_weight, -jnp.inf)
        heaviest = log_weight.max(axis=1, keepdims=True)
        weight = jnp.exp(log_weight - heaviest)[..., None]
        terms = [
            jnp.where(replicas.mask[..., None], weight * quantity, 0).sum(axis=1)
            for quantity in (
                values,
                jnp.where(in_b, values, 0),
                replicas.tops[..., None] > self.levels,
            )
        ]
        sums = notes.sums.plus(heaviest.astype(found.dtype), jnp.concatenate(terms, axis=1))
        return notes._replace(sums=sums)

    def report(self, notes: Notes, working: Weighted) -> Sums:
        return self.retire(notes, working).sums

    @np.errstate(divide="ignore", invalid="ignore")
    def columns(self, report: Sums, run: Any, status: Any) -> Columns:
        xp, width = run.__array_namespace__(), self._width
        failed = (status != 0)[:, None]
        log_scale, total = widen(report.log_scale), xp.where(failed, math.nan, report.total.total())
        overall = total[:, :width] * xp.exp(log_scale[:, :width])
        in_b, scale_in_b = total[:, width : 2 * width], log_scale[:, width : 2 * width]
        ratio = in_b / in_b[:, :1] * xp.exp(scale_in_b - scale_in_b[:, :1])
        given_b = xp.where(in_b[:, :1] == 0, 0, ratio)

        columns = {"total_weight": overall[:, 0]}
        columns |= observable_columns(self.shapes, overall[:, 1:], given_b[:, 1:])
        if len(self.levels):
            columns["log_curve"] = (log_scale + xp.log(total))[:, 2 * width :]
        return columns
