"""The file from which a job resumes: the runs that are done, and the pools of those under way.

Finished runs are plain results, which any later amsjax can use. A pool is the inner state of one
compiled loop. Another loop leaves it aside and makes those runs again from their numbers.
"""

import contextlib
import glob
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import filelock
import jax
import numpy as np

from amsjax._driver.batches import BATCH
from amsjax._driver.job import Job
from amsjax._driver.ledger import Ledger
from amsjax._driver.pool import Pool
from amsjax._errors import AmsError
from amsjax._estimates import storage
from amsjax._estimates.estimate import Cost, Estimate, from_contents, to_contents
from amsjax._estimates.origin import difference
from amsjax._estimates.storage import Contents, FilePath


@contextlib.contextmanager
def claimed(path: FilePath) -> Iterator[None]:
    """Be the only writer. The system drops the lock when a process dies, however it dies."""
    path = Path(os.path.realpath(path))
    lock = filelock.FileLock(f"{path}.lock")
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise AmsError(
            f"{path} is in use by another job. Wait for that one, or choose another checkpoint."
        ) from None
    except (OSError, NotImplementedError) as error:
        raise AmsError(f"Could not lock {path}: {error}. Choose another folder.") from error
    try:
        for draft in path.parent.glob(f".{glob.escape(path.name)}.{'[0-9a-f]' * 8}.draft"):
            draft.unlink()  # left by a writer that was killed
        yield
    finally:
        lock.release()


def read(path: FilePath, job: Job) -> Contents | None:
    """The contents of the checkpoint, which must be of this job, or None if there is none yet."""
    if not os.path.exists(path):
        return None
    contents = storage.read(path)
    saved = from_contents(path, contents)
    reason = difference(saved, job)
    if reason is None and saved._origin.keys != job._origin.keys:
        reason = "another key"
    if reason:
        raise AmsError(
            f"The checkpoint {path} is of {reason}. It was left as it is: "
            "repeat the call that made it, or choose another file."
        )
    return contents


def restore(ledger: Ledger, contents: Contents, redo: int | None) -> Estimate:
    """Enter the finished runs, except `redo`. Returns the saved estimate, gaps and all."""
    saved = from_contents("The checkpoint", contents)
    if saved.runs.keys():
        runs = np.flatnonzero(contents[1].get("done", np.ones(len(saved.runs), bool)))
        runs = runs[runs != redo]
        if "samples" in saved.runs:  # a batch that was cut short may now be wanted whole
            runs = runs[saved.runs.samples[runs] == BATCH]
        columns = {name: saved.runs[name][runs] for name in saved.runs.keys()}
        ledger.enter(runs, columns, saved.cost.lane_steps)
    return saved


def pool_arrays(pools: Sequence[Pool], owner: int) -> dict[str, np.ndarray]:
    return {
        f"pools/{owner}.{i}/{j}": leaf
        for i, pool in enumerate(pools)
        for j, leaf in enumerate(jax.tree.leaves(pool))
    }


def saved_pools(contents: Contents, program: str, tree: Any) -> list[Pool]:
    """The pools in a checkpoint, if they are the state of this very program."""
    header, arrays = contents
    if header.get("program") != program:
        return []
    names = sorted({name.rpartition("/")[0] for name in arrays if name.startswith("pools/")})
    leaves = range(tree.num_leaves)
    return [tree.unflatten([arrays[f"{name}/{j}"] for j in leaves]) for name in names]


def write(
    path: FilePath, job: Job, ledger: Ledger, cost: Cost, program: str, pools: dict[str, Any]
) -> None:
    done = ledger.done()
    header, arrays = to_contents(job.estimate(ledger.first(len(done)), cost))
    storage.write(path, header | {"program": program}, arrays | {"done": done} | pools)
