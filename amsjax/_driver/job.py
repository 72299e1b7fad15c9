"""What is being computed, as far as a file or another process can tell."""

import dataclasses
import json
from typing import Any

import jax
import numpy as np

from amsjax._estimates.estimate import Cost, Estimate, make_estimate
from amsjax._estimates.origin import Origin
from amsjax._estimates.runs import Columns
from amsjax._problems.streams import root_key
from amsjax._xla.fingerprint import digest, digest_of_arrays
from amsjax._xla.traced import Traced


@dataclasses.dataclass(frozen=True)
class Job:
    method: str
    settings: dict[str, Any]
    _origin: Origin

    @classmethod
    def of(cls, key: Any, problem: Any, method: str, settings: dict[str, Any]) -> "Job":
        """`problem` is a pytree of traced functions and arrays."""
        nodes = jax.tree.leaves(problem, is_leaf=lambda node: isinstance(node, Traced))
        functions = [node for node in nodes if isinstance(node, Traced)]
        sources = [function.program.source for function in functions]
        numbers = {digest_of_arrays(f.operands) for f in functions if f.operands}
        numbers.add(digest_of_arrays(node for node in nodes if not isinstance(node, Traced)))
        origin = Origin(
            keys=("{:08x}{:08x}".format(*np.asarray(root_key(key))),),
            code=digest(sorted(set().union(*(source.code for source in sources)))),
            numbers=digest(sorted(numbers.union(*(source.numbers for source in sources)))),
            programs=digest(sorted(set().union(*(source.programs for source in sources)))),
            placement=digest(sorted(set().union(*(source.placement for source in sources)))),
            jax_version=jax.__version__,
            calls_host=any(function.calls_host for function in functions),
        )
        return cls(method, json.loads(json.dumps(settings)), origin)

    def estimate(self, columns: Columns, cost: Cost, notes: tuple[str, ...] = ()) -> Estimate:
        return make_estimate(columns, self.method, self.settings, cost, self._origin, notes)
