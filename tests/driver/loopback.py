"""Several processes of one job, bound to loopback alone."""

import contextlib
import os
import socket
import subprocess
import sys

from tests.support.processes import running

# Collectives are never used, and Gloo would listen on the host's own address.
PRELUDE = "import jax; jax.config.update('jax_cpu_collectives_implementation', None)\n"


@contextlib.contextmanager
def slurm_step(arguments, n_tasks=2, program="import amsjax.__main__"):
    """Tasks with the variables that srun would set."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    shared = {
        "SLURM_JOB_ID": "1",
        "SLURM_STEP_NODELIST": "127.0.0.1",
        "SLURM_NTASKS": str(n_tasks),
        "JAX_COORDINATOR_ADDRESS": f"127.0.0.1:{port}",
        "JAX_COORDINATOR_BIND_ADDRESS": f"127.0.0.1:{port}",
    }
    inherited = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    with contextlib.ExitStack() as stack:
        yield [
            stack.enter_context(
                running(
                    [sys.executable, "-c", PRELUDE + program, *arguments],
                    env=inherited | shared | {"SLURM_PROCID": rank, "SLURM_LOCALID": rank},
                    stdout=subprocess.PIPE,
                )
            )
            for rank in map(str, range(n_tasks))
        ]
