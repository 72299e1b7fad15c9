"""What XLA makes of the engine on a CPU."""

import jax
import numpy as np
import pytest

import amsjax
from amsjax._ams.method import ams_scheme
from amsjax._ams.plan import AmsPlan
from amsjax._driver import compiled
from amsjax._driver.options import Options
from amsjax._xla.kernels import cpu_options
from benchmarks.gpu_program import executed, parse
from tests.support.problems import KEY


@pytest.mark.extended
def test_no_loop_copies_a_table_of_replicas():
    """A copy in each tick would make an iteration cost O(n). One run has every observer."""
    n, watched = 1000, {"time": amsjax.Observable.duration()}
    plan = AmsPlan.of(n, 1, 1, 10**7, Options())
    scheme = ams_scheme(KEY, amsjax.models.drift(), plan, watched, [1.5], has_genealogy=True)
    lowered = compiled.lower_advance(scheme, 16, jax.device_put(np.int32(0)).sharding)
    program = parse(lowered.compile(cpu_options(scheme.tuning.one_kernel)).as_text())
    loops = [i for instructions in program.values() for i in instructions if i.kind == "while"]
    copies = [i for loop in loops for i in executed(program, loop.body) if i.kind == "copy"]
    assert copies  # of small arrays, which shows that the text was understood
    assert not [i.shape for i in copies if i.size >= scheme.slots * n]
