"""Compile the engine for an A100, with or without one, and describe the program.

This is evidence about the program and never a timing. It needs the GPU compiler:

    pip install jax-cuda13-plugin nvidia-cuda-nvcc nvidia-cuda-runtime nvidia-nvjitlink
    JAX_PLATFORMS=cpu python -m benchmarks.gpu_program
"""

import argparse
import math
import re
from typing import Any, NamedTuple

import jax
from jax.experimental import topologies

from amsjax import Observable, models
from amsjax._ams.method import ams_scheme
from amsjax._ams.plan import AmsPlan
from amsjax._driver import compiled
from amsjax._driver.options import Options
from amsjax._driver.tuning import Target, tuning_for
from benchmarks import harness

A100 = Target("cuda", memory=40 * 10**9)
DESCRIPTION = """
gpu_device_info {
  threads_per_block_limit: 1024  threads_per_warp: 32  threads_per_core_limit: 2048
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936  core_count: 108  fpus_per_core: 64
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
  memory_bandwidth: 1555000000000  l2_cache_size: 41943040  clock_rate_ghz: 1.41
  device_memory_size: 40000000000  registers_per_core_limit: 65536  registers_per_block_limit: 65536
  cuda_compute_capability { major: 8 }
}
platform_name: "CUDA"
dnn_version_info { major: 9 }
"""
CASES = {
    "drift": (models.drift, 100, 1, {}),
    "drift with an observable": (models.drift, 100, 1, {"time": Observable.duration()}),
    "bi-channel": (models.bichannel, 100, 1, {}),
    "Allen-Cahn, k = 1,000": (models.allen_cahn, 10_000, 1000, {}),
}
_INSTRUCTION = re.compile(r"^\s*(?:ROOT )?%\S+ = (.+?) ([a-z-]+)\((.*)$")
_LAUNCHES = {"fusion", "copy", "custom-call", "sort"}


class Instruction(NamedTuple):
    shape: str
    kind: str
    rest: str

    @property
    def body(self) -> str:
        return re.findall(r"(?:body|to_apply)=(%[\w.-]+)", self.rest)[0]

    @property
    def trips(self) -> int | None:
        """Of a loop that the device can run without asking the host."""
        known = re.search(r'"known_trip_count":\{"n":"(\d+)"', self.rest)
        return int(known[1]) if known else None

    @property
    def size(self) -> int:
        return math.prod(
            map(int, re.findall(r"\d+", self.shape.partition("[")[2].partition("]")[0]))
        )


def parse(text: str) -> dict[str, list[Instruction]]:
    """The computations of a compiled module. The entry is called "ENTRY"."""
    computations = {}
    for entry, name, lines in re.findall(r"^(ENTRY )?(%\S+) [^\n]*\{\n(.*?)^\}", text, re.S | re.M):
        found = filter(None, map(_INSTRUCTION.match, lines.splitlines()))
        computations[entry.strip() or name] = [Instruction(*match.groups()) for match in found]
    return computations


def executed(computations: dict[str, list[Instruction]], name: str) -> list[Instruction]:
    """The instructions of one pass through a computation. A loop of unknown length runs once."""
    instructions = []
    for instruction in computations[name]:
        instructions.append(instruction)
        if instruction.kind in ("while", "call"):
            instructions += executed(computations, instruction.body) * (instruction.trips or 1)
    return instructions


def describe(name: str, sharding: Any) -> harness.Row:
    model, n, k, observables = CASES[name]
    with tuning_for(A100):
        plan = AmsPlan.of(n, k, 10**6, 10**7, Options())
        scheme = ams_scheme(jax.random.key(0), model(), plan, observables)
    program = compiled.lower_advance(
        scheme, compiled.sizes(scheme).runs_per_call, sharding
    ).compile()
    computations = parse(program.as_text())
    (rounds,) = (i for i in computations["ENTRY"] if i.kind == "while" and i.trips is None)
    loops = [i for i in computations[rounds.body] if i.kind == "while"]
    ticks = next(loop for loop in loops if loop.trips == scheme.round_ticks)
    tick, one_round = executed(computations, ticks.body), executed(computations, rounds.body)
    # A loop of unknown length asks the host before each trip and once more to end.
    waits = 1 + sum(
        2 * (i.kind == "while" and not i.trips) + (i.kind == "conditional") for i in one_round
    )
    memory, tuning = program.memory_analysis(), scheme.tuning
    total = memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes
    return {
        "work": name,
        "lanes": tuning.lanes,
        "steps/tick": tuning.block,
        "kernels/tick": sum(i.kind in _LAUNCHES for i in tick),
        "host round trips/step": waits / (scheme.round_ticks * tuning.block),
        "bytes/lane": (total - memory.alias_size_in_bytes) // tuning.lanes,
        "tables copied/tick": sum(i.kind == "copy" and i.size >= scheme.slots * n for i in tick),
    }


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    try:
        topology = topologies.get_topology_desc(
            "a100", "cuda", target_config=DESCRIPTION, topology="1x1x1"
        )
    except (RuntimeError, NotImplementedError) as error:
        raise SystemExit(f"The GPU compiler is missing ({error}).\n{__doc__}") from None
    sharding = jax.sharding.make_single_device_sharding(topology.devices[0])
    harness.report({"compiled for an A100": [describe(name, sharding) for name in CASES]})


if __name__ == "__main__":
    main()
