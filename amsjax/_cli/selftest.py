"""`amsjax selftest`: check this machine's devices, and print a report to paste into a bug."""

import argparse
import collections
import importlib.metadata
import os
import platform
import sys
import time
from typing import Any

import jax

import amsjax
from amsjax._cli import checks, common
from amsjax._driver.machine import core_count

_PACKAGES = ("jax", "jaxlib", "numpy", "scipy")
# Those that change what is computed. Others may hold addresses and paths, unfit for a public bug.
_VARIABLES = (
    "JAX_PLATFORMS",
    "JAX_DEFAULT_MATMUL_PRECISION",
    "XLA_FLAGS",
    "CUDA_VISIBLE_DEVICES",
)


def register(commands: Any) -> None:
    parser = commands.add_parser(
        "selftest",
        help="check this machine, in about a minute",
        description="Check the laws against exact values, replay and a checkpoint, on all of this "
        "machine's devices. The exit code is 1 if a check fails.",
        allow_abbrev=False,
    )
    common.add_seed_and_threads(parser)
    parser.set_defaults(handle=handle)


def handle(arguments: argparse.Namespace, others: list[str]) -> None:
    common.refuse_others("selftest", others)
    if arguments.threads is not None and arguments.threads < 1:
        raise ValueError(f"--threads must be at least 1, not {arguments.threads}.")
    keys = jax.random.split(common.key(arguments), len(checks.CHECKS))
    options: amsjax.RunOptions = {"threads": arguments.threads}
    began, lines, failed = time.perf_counter(), _surroundings(arguments), []
    for key, (name, check) in zip(keys, checks.CHECKS.items(), strict=True):
        print(f"checking {name}", file=sys.stderr, flush=True)  # a crash then shows where
        try:
            finding = check(key, options)
        except Exception as error:
            if os.environ.get("AMSJAX_TRACEBACK"):
                raise
            finding = checks.Finding(False, f"{type(error).__name__}: {error}")
        lines.append(f"{'ok' if finding.passed else 'FAILED':8}{name:18}{_describe(finding)}")
        if not finding.passed:
            failed.append(name)
    n_passed, seconds = len(checks.CHECKS) - len(failed), time.perf_counter() - began
    lines += ["", f"{n_passed} of {len(checks.CHECKS)} checks passed in {seconds:.0f} s"]
    # In one piece, as the reports of several nodes may go to one file.
    print("\n".join(lines), flush=True)
    if failed:
        raise amsjax.AmsError(
            f"the self-test failed ({'; '.join(failed)}). Do not trust results from this machine, "
            "and paste the report into a bug."
        )


def _surroundings(arguments: argparse.Namespace) -> list[str]:
    devices = jax.local_devices()
    kinds = collections.Counter(device.device_kind for device in devices)
    backend = " ".join(devices[0].client.platform_version.split())
    cores = core_count()
    facts = {
        "amsjax": f"{amsjax.__version__}, selftest with seed {arguments.seed}",
        "python": ", ".join([platform.python_version(), *map(_version, _PACKAGES)]),
        "system": f"{platform.platform()}, {cores} cores, threads {arguments.threads or 'all'}",
        "devices": ", ".join(f"{n} × {kind}" for kind, n in kinds.items()) + f" ({backend})",
        "floats": f"{64 if jax.enable_x64.value else 32} bits",
        "set": " ".join(f"{n}={os.environ[n]}" for n in _VARIABLES if n in os.environ),
    }
    return [*(f"{name:8}{fact}" for name, fact in facts.items() if fact), ""]


def _version(package: str) -> str:
    try:
        return f"{package} {importlib.metadata.version(package)}"
    except importlib.metadata.PackageNotFoundError:
        return f"{package} unknown"


def _describe(finding: checks.Finding) -> str:
    if (estimate := finding.estimate) is None:
        return finding.detail
    rate = estimate.runs.steps.sum() / estimate.cost.seconds
    compiling = estimate.cost.compile_seconds
    return f"{finding.detail}, {rate:.1e} steps/s, compiled in {compiling:.1f} s"
