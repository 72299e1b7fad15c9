"""Reactive paths as a DCD file, by OpenMM's own writer."""

import csv
from pathlib import Path
from typing import Any

from amsjax._estimates.storage import FilePath
from amsjax._reactive import Paths
from amsjax.molecular._openmm import import_openmm


def write_dcd(path: FilePath, paths: Paths, n_atoms: int, interval: float) -> None:
    """Everything is checked before a file is opened."""
    if not isinstance(paths, Paths):
        raise TypeError(
            f"paths must come from amsjax.reactive_paths, not be a {type(paths).__name__}."
        )
    if (path := Path(path)).suffix.lower() != ".dcd":
        raise ValueError(f"The name of the file must end in .dcd, unlike {path.name!r}.")
    kept = [i for i, states in enumerate(paths.states) if states is not None]
    if not kept:
        raise ValueError(
            "There is no path to write. Raise n_runs, or max_bytes if paths were omitted."
        )
    first = paths.states[kept[0]]
    if not isinstance(first, tuple) or first[0].shape[1:] != (n_atoms, 3):
        raise ValueError(f"These are not paths of this molecule, which has {n_atoms} atoms.")
    app = import_openmm().app
    with path.open("wb") as frames, path.with_suffix(".csv").open("w", newline="") as beside:
        writer = app.DCDFile(frames, _topology(n_atoms, len(first) > 2), interval, 0, paths.stride)
        table, written, weights = csv.writer(beside), 0, paths.weights
        table.writerow(["path", "first_frame", "frames", "time_ps", "weight", "log_weight", "run"])
        for i in kept:
            positions, _, *boxes = paths.states[i]
            for frame, *box in zip(positions, *boxes, strict=True):
                writer.writeModel(frame, periodicBoxVectors=_vectors(*box) if box else None)
            time = f"{paths.steps[i] * interval:.10g}"
            table.writerow(
                [i, written, len(positions), time, weights[i], paths.log_weights[i], paths.run[i]]
            )
            written += len(positions)


def _topology(n_atoms: int, is_periodic: bool) -> Any:
    """The writer reads only the number of atoms, and whether there is a box."""
    topology = import_openmm().app.Topology()
    residue = topology.addResidue("", topology.addChain())
    for _ in range(n_atoms):
        topology.addAtom("", None, residue)
    if is_periodic:
        topology.setUnitCellDimensions((1, 1, 1))
    return topology


def _vectors(box: Any) -> Any:
    openmm = import_openmm()
    return [openmm.Vec3(*row) for row in box.tolist()] * openmm.unit.nanometer
