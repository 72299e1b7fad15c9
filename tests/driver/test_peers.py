"""Messages and signals between processes, over loopback."""

import json
import runpy
import signal

import jax
import numpy as np
import pytest

import amsjax
from amsjax._estimates import storage
from tests.driver.loopback import slurm_step
from tests.support.processes import wait_until
from tests.support.statistics import assert_same_runs

pytestmark = pytest.mark.extended

JOIN = """
import os, signal, sys, amsjax
jax.distributed.initialize(cluster_detection_method="slurm")
"""
# The event depends on every entry of the state, so a pool that is garbled changes the runs.
WIDE = """
import jax, jax.numpy as jnp, amsjax

def step(key, x):
    return jnp.roll(x, 1) + 0.16 * jax.random.normal(key) - 0.1

def level(x):
    return (x.max() + x.min()) / 2

problem = amsjax.Transition(
    dynamics=amsjax.MarkovChain(step), start=jnp.linspace(0.5, 1.5, 2**14),
    coordinate=level, in_a=lambda x: level(x) < 0.7, in_b=lambda x: level(x) > 1.4, z_max=1.4,
)
settings = {"n_replicas": 800, "lanes": 4, "threads": 1}
"""
# However fast the machine, the first pools are saved part way, and then the job stands still.
STALLING = """
import itertools, time
from amsjax._driver import threads
spells = itertools.count()
threads.work = lambda workers, *_: (
    time.sleep(3600) if next(spells) else [w.advance() for w in workers for _ in range(3)]
)
"""
# Prints the runs, the bytes stored before the first step and the saved pools that were taken up.
WIDE_JOB = """
import json, runpy
from amsjax._driver import ledger, peers, threads

class Counting:
    stored = 0
    def __getattr__(self, name):
        return getattr(peers.distributed.global_state.client, name)
    def key_value_set_bytes(self, name, value):
        Counting.stored += len(value)
        self.__getattr__("key_value_set_bytes")(name, value)

stored_by_spell, taken = [], []
work, unpark = threads.work, ledger.Ledger.unpark

def noting_work(*arguments, **settings):
    stored_by_spell.append(Counting.stored)
    return work(*arguments, **settings)

def noting_unpark(self):
    taken.append(bool(self.parked))
    return unpark(self)

peers.Peers._store, threads.work, ledger.Ledger.unpark = Counting(), noting_work, noting_unpark
wide = runpy.run_path(sys.argv[1])
estimate = amsjax.ams(
    jax.random.key(0), wide["problem"], n_runs=int(sys.argv[3]), checkpoint=sys.argv[2],
    **wide["settings"],
)
print(json.dumps([estimate.runs.log_probability.tolist(), stored_by_spell[0], sum(taken)]))
"""


def pool_bytes(path):
    """The size of each pool in a checkpoint, by the rank that saved it."""
    sizes = {}
    if path.exists():
        with np.load(path) as file:
            for entry in file.zip.infolist():
                if entry.filename.startswith("pools/"):
                    rank = int(entry.filename.split("/")[1].split(".")[0])
                    sizes[rank] = sizes.get(rank, 0) + entry.file_size
    return sizes


@pytest.mark.slow
def test_pools_of_200_mb_are_saved_and_resume_with_another_number_of_processes(tmp_path):
    model, path = tmp_path / "wide.py", tmp_path / "job.npz"
    model.write_text(WIDE)
    with slurm_step([model, path, "8"], 2, JOIN + STALLING + WIDE_JOB) as tasks:
        wait_until(lambda: len(pool_bytes(path)) == 2, *tasks)
        for task in reversed(tasks):
            task.kill()
    assert min(pool_bytes(path).values()) > 200e6
    second_pool = pool_bytes(path)[1]

    with slurm_step([model, path, "8"], 3, JOIN + WIDE_JOB) as tasks:
        printed = [json.loads(task.communicate(timeout=600)[0]) for task in tasks]
    wide = runpy.run_path(str(model))
    whole = amsjax.ams(jax.random.key(0), wide["problem"], n_runs=8, **wide["settings"])
    resumed = amsjax.load(path)
    assert_same_runs(resumed, whole, count=8)
    runs, stored, taken = zip(*printed, strict=True)
    assert runs == (whole.runs.log_probability.tolist(),) * 3
    assert taken == (1, 1, 0)
    assert second_pool < sum(stored) < 1.1 * second_pool  # one pool travelled, to one reader


def test_messages_are_whole_in_order_and_deleted_once_read():
    program = """
import numpy as np
from amsjax._driver import peers
peers._PIECE_BYTES = 1000
team = peers.Peers(alone=False)
message = lambda rank: ({"rank": rank}, {"x": np.arange(2000) + rank})
def ranks(messages):
    assert all((a["x"] == np.arange(2000) + h["rank"]).all() for h, a in messages)
    return [header["rank"] for header, _ in messages]
assert ranks(team.exchange(message(team.rank))) == [0, 1, 2]
assert ranks([team.scatter(message)]) == [team.rank]
assert ranks(team.gather(message(team.rank))) == ([] if team.rank else [0, 1, 2])
assert team.rank or not team._store.key_value_dir_get_bytes("amsjax")
"""
    with slurm_step([], 3, JOIN + program) as tasks:
        assert [task.wait(300) for task in tasks] == [0, 0, 0]


@pytest.mark.parametrize("checkpoint", ["sys.argv[1]", "None"])
def test_a_sigterm_that_jax_caught_before_the_call_ends_every_process(tmp_path, checkpoint):
    program = f"""
if jax.process_index() == 1:
    signal.raise_signal(signal.SIGTERM)
amsjax.ams(jax.random.key(0), amsjax.models.drift(), n_runs=10**7, checkpoint={checkpoint})
"""
    with slurm_step([tmp_path / "job.npz"], 2, JOIN + program) as tasks:
        assert [task.wait(300) for task in tasks] == [-signal.SIGTERM] * 2
    assert (tmp_path / "job.npz").exists() == (checkpoint != "None")
    assert not (tmp_path / "job.npz.writer").exists()


def test_the_command_obeys_sigterm_before_it_has_compiled(tmp_path):
    model = tmp_path / "early.py"
    model.write_text("import signal\nsignal.raise_signal(signal.SIGTERM)\n")
    with slurm_step(["run", f"{model}:problem", "--distributed"], 1) as (task,):
        assert task.wait(300) == -signal.SIGTERM


def test_sigterm_to_one_process_is_saved_by_all_without_waiting_for_the_spell(tmp_path):
    path = tmp_path / "job.npz"
    program = """
from amsjax._driver import campaign, worker
campaign._SHORTEST_SPELL = campaign._LONGEST_SPELL = 3600
enter = worker.Worker._enter
def enter_and_terminate(self, harvest):
    enter(self, harvest)
    if harvest.size and jax.process_index() == 1:
        os.kill(os.getpid(), signal.SIGTERM)
worker.Worker._enter = enter_and_terminate
amsjax.ams(jax.random.key(0), amsjax.models.drift(), max_seconds=3600, checkpoint=sys.argv[1])
"""
    with slurm_step([path], 2, JOIN + program) as tasks:
        assert [task.wait(300) for task in tasks] == [-signal.SIGTERM] * 2
    assert storage.read(path)[1]["done"][1::2].any()
