import dataclasses

import numpy as np
import pytest

import amsjax
from amsjax._cli import checks
from amsjax._cli.main import execute
from amsjax._driver import checkpoint


@pytest.fixture
def selftest(monkeypatch, tmp_path, capsys):
    """Makes the named checks, and returns the exit code and the line of each."""
    monkeypatch.chdir(tmp_path)

    def selftest(*names):
        monkeypatch.setattr(checks, "CHECKS", {name: checks.CHECKS[name] for name in names})
        code, report = execute(["selftest"]), capsys.readouterr().out
        assert f"amsjax  {amsjax.__version__}" in report and "checks passed" in report
        assert not list(tmp_path.iterdir())
        return code, [line for line in report.splitlines() if line.startswith(("ok", "FAILED"))]

    return selftest


@pytest.mark.extended
def test_a_sound_machine_passes(selftest):
    code, lines = selftest(*checks.CHECKS)
    assert (code, [line.split()[0] for line in lines]) == (0, ["ok"] * 8)
    assert "steps/s" in lines[0]


@pytest.mark.extended
def test_a_biased_law_fails(selftest, monkeypatch):
    """Noise that is 0.3% too weak lowers the probability by 5%."""
    drift = amsjax.models.drift
    monkeypatch.setattr(amsjax.models, "drift", lambda beta: drift(beta * 1.006))
    code, (line,) = selftest("ams, drift")
    assert code == 1 and line.startswith("FAILED") and "σ" in line


def test_an_error_fails_its_check_and_the_others_go_on(selftest, monkeypatch):
    def out_of_memory(*_, **__):
        raise RuntimeError("out of memory")

    monkeypatch.setattr(amsjax, "last_particle", out_of_memory)
    code, (first, second) = selftest("last particle", "checkpoint")
    assert code == 1 and first.startswith("FAILED") and "out of memory" in first
    assert second.startswith("ok")


def test_a_checkpoint_that_garbles_the_runs_under_way_fails(selftest, monkeypatch):
    saved_pools = checkpoint.saved_pools

    def renumbered(*arguments):
        pools = saved_pools(*arguments)
        return [pool._replace(run=np.where(pool.run < 0, pool.run, pool.run ^ 1)) for pool in pools]

    monkeypatch.setattr(checkpoint, "saved_pools", renumbered)
    code, (line,) = selftest("checkpoint")
    assert code == 1 and line.startswith("FAILED")


@pytest.mark.extended
def test_a_device_that_does_not_repeat_itself_fails(selftest, monkeypatch):
    ams = amsjax.ams

    def wayward(key, problem, **settings):
        if "devices" in settings:
            problem = dataclasses.replace(problem, start=problem.start + 1e-3)
        return ams(key, problem, **settings)

    monkeypatch.setattr(amsjax, "ams", wayward)
    code, (line,) = selftest("replay")
    assert code == 1 and "differ in runs." in line
