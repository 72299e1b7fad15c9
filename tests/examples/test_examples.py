import subprocess

import numpy as np
import pytest
from scipy import optimize

import amsjax
from examples import lennard_jones, shape_a_barrier
from tests.support.problems import KEY
from tests.support.statistics import assert_meets


@pytest.mark.extended
def test_the_cluster_by_splitting_and_by_direct_simulation():
    problem = lennard_jones.cluster(beta=4.0)
    direct = amsjax.monte_carlo(KEY, problem, n_samples=40_000)
    split = amsjax.ams(KEY, problem, n_replicas=20, n_runs=512)
    error = np.hypot(direct.std_error, split.std_error)
    assert_meets(split.probability, error, direct.probability, resolving=0.2)


def test_the_hexagon_has_the_known_energy_and_lies_in_a():
    start = np.asarray(lennard_jones.cluster().start)
    best = optimize.minimize_scalar(
        lambda s: float(lennard_jones.energy(s * start)), bounds=(0.9, 1)
    )
    assert best.fun == pytest.approx(-12.535, abs=1e-3)
    assert lennard_jones.cluster().in_a(best.x * start)


@pytest.mark.extended
def test_ase_drives_a_run():
    pytest.importorskip("ase")
    from examples import ase_adatom

    estimate = amsjax.ams(KEY, ase_adatom.hop(2000), n_replicas=6, n_runs=2, replay=False)
    assert (estimate.runs.iterations > 0).all() and 0 < estimate.probability < 1


def test_the_batch_script_is_valid_shell(pytestconfig):
    subprocess.run(["bash", "-n", pytestconfig.rootpath / "examples/gpu_nodes.sbatch"], check=True)


@pytest.mark.slow
def test_the_shaped_barrier_makes_escape_a_hundred_times_rarer(capsys):
    shape_a_barrier.main()
    assert float(capsys.readouterr().out.split()[-3]) >= 100


@pytest.mark.extended
def test_jax_md_drives_a_run_and_a_full_neighbour_list_is_an_error():
    from examples import jax_md_vacancy

    problem = jax_md_vacancy.hop(temperature=0.6)
    direct = amsjax.monte_carlo(KEY, problem, n_samples=2000)
    split = amsjax.ams(KEY, problem, n_replicas=10, n_runs=60)
    error = np.hypot(direct.std_error, split.std_error)
    assert_meets(split.probability, error, direct.probability, resolving=0.8)
    with pytest.raises(amsjax.AmsError, match="valid is false"):
        amsjax.monte_carlo(KEY, jax_md_vacancy.hop(temperature=3.0, spare_room=0.5), n_samples=100)
