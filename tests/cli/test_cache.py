"""The command's compile cache saves time, and can never cost a result."""

import dataclasses
import json
import os
import subprocess
import sys

import jax
import pytest

import amsjax
from amsjax._ams.plan import AmsPlan
from amsjax._cli import cache
from amsjax._driver.options import Options
from amsjax._lanes.chain import trace_chain
from amsjax._lanes.observer import Observer
from amsjax._lanes.rules import RULES

COUNTING_HITS = """
import atexit, jax
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.split("/")[-1]))
count = events.count
atexit.register(lambda: print(count("compile_requests_use_cache") - count("cache_hits")))
import amsjax.__main__
"""


@pytest.fixture(autouse=True)
def caches(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "caches"))
    for name in [name for name in os.environ if name.startswith("JAX_") and "CACHE" in name]:
        monkeypatch.delenv(name)
    return tmp_path / "caches"


@pytest.fixture
def updates(monkeypatch):
    """The settings that would be changed, in this process where none may be."""
    seen = {}
    monkeypatch.setattr(jax.config, "update", seen.__setitem__)
    monkeypatch.setattr(cache, "_guard_loading", lambda folder: None)
    monkeypatch.setattr(cache.shelf, "open_in", lambda folder: None)
    return seen


def configure(monkeypatch, **settings):
    values = jax.config.values | settings
    monkeypatch.setattr(type(jax.config), "values", property(lambda _: values))


def run(*words):
    """The estimate, and how many programs were compiled."""
    done = subprocess.run(
        [sys.executable, "-c", COUNTING_HITS, *words, "--runs", "20", "--json"],
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stderr) == (0, "")
    fields, compiled = map(json.loads, done.stdout.splitlines())
    return fields["log_probability"], compiled


@pytest.mark.extended
def test_a_second_run_compiles_nothing_and_damage_is_repaired(caches):
    first, compiled = run("run", "drift")
    assert compiled > 0
    for entry in caches.rglob("*-cache"):
        entry.write_bytes(entry.read_bytes()[:-20])
    assert run("run", "drift") == (first, compiled)
    assert run("run", "drift") == (first, 0)


@pytest.mark.extended
def test_a_second_count_compiles_nothing(tmp_path):
    (tmp_path / "small.cnf").write_text("p cnf 3 2\n1 2 0\n-1 3 0\n")
    first, compiled = run("count", tmp_path / "small.cnf")
    assert compiled > 0
    assert run("count", tmp_path / "small.cnf") == (first, 0)


@pytest.mark.extended
def test_importing_changes_no_setting(caches):
    program = """
import jax
before = dict(jax.config.values)
import amsjax, amsjax._cli.main
assert before == {name: jax.config.values[name] for name in before}
"""
    subprocess.run([sys.executable, "-c", program], check=True)
    assert not caches.exists()


@pytest.mark.parametrize(
    "settings",
    [
        {"jax_compilation_cache_dir": "mine"},
        {"jax_enable_compilation_cache": False},
        {"jax_compilation_cache_max_size": 0},
    ],
)
def test_the_users_own_choice_stands(caches, updates, monkeypatch, settings):
    configure(monkeypatch, **settings)
    cache.enable()
    assert not updates and not caches.exists()


def test_a_folder_that_cannot_be_made_is_done_without(caches, updates):
    caches.write_text("a file")
    cache.enable()
    assert not updates


def test_a_folder_that_others_can_write_is_done_without(updates):
    cache._private_folder().chmod(0o777)
    cache.enable()
    assert not updates


def test_the_entries_unused_for_longest_make_room(caches, updates, monkeypatch):
    folder = cache._private_folder()
    for name, read, written in (("old", 2, 2), ("read", 4, 1), ("new", 3, 3)):
        (folder / f"{name}-cache").write_bytes(bytes(100))
        os.utime(folder / f"{name}-cache", (read, written))
    configure(monkeypatch, jax_compilation_cache_max_size=250)
    cache.enable()
    assert sorted(file.name for file in folder.iterdir()) == ["new-cache", "read-cache"]
    assert updates["jax_compilation_cache_dir"] == str(folder)
    assert folder.is_relative_to(caches)


def test_a_shelved_loop_serves_only_its_own_program(tmp_path, monkeypatch):
    monkeypatch.setattr(cache.shelf, "_folder", tmp_path)

    def place(coordinate, beta=8.0, n=100):
        problem = dataclasses.replace(amsjax.models.drift(beta), coordinate=coordinate)
        plan = AmsPlan.of(n, 1, 10, 1000, Options())
        scheme = plan.scheme(jax.random.key(0), trace_chain(problem, RULES), Observer())
        return cache.shelf.place_for(scheme, jax.devices("cpu")[0])

    usual = place(lambda x: x[0] * 2)
    assert usual is not None and usual == place(lambda y: y[0] * 2, beta=9.0)
    assert usual not in (
        place(lambda x: x[0] * 3),
        place(lambda x: x[0] + 2),
        place(lambda x: x[0] * 2, n=99),
    )
