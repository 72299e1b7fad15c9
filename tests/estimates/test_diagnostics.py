import dataclasses
import math

import numpy as np
import pytest

import amsjax
from amsjax import models
from amsjax._errors import Status
from amsjax._estimates.estimate import Settings
from amsjax._particles.estimate import StaticEstimate
from benchmarks import calibration
from tests.support.estimates import estimate_of
from tests.support.problems import KEY

RNG = np.random.default_rng


def test_the_figures_on_a_sample_worked_out_by_hand():
    found = estimate_of(1e-3 * np.array([0] * 50 + [1] * 49 + [51])).diagnostics
    assert found.largest_share == pytest.approx(0.51)
    assert found.effective_runs == pytest.approx(100**2 / (49 + 51**2))
    assert found.extinction_rate == 0.5
    assert found.relative_variance == pytest.approx((49 + 51**2 - 100) / 99)
    assert found.variance_ratio == pytest.approx(found.relative_variance / (math.log(1e3) / 100))


@pytest.mark.parametrize("shape", [0.3, 0.8])
def test_the_tail_shape_of_a_power_law(shape):
    estimate = estimate_of(1e-12 * RNG(0).uniform(size=250_000) ** -shape)
    assert estimate.diagnostics.tail_shape == pytest.approx(shape, rel=4 / math.sqrt(1000))
    assert any("heavy tail" in warning for warning in estimate.warnings) == (shape > 0.5)


@pytest.mark.parametrize(
    ("values", "phrase"),
    [
        ([0.1, 0.11, 0.12], "3 runs are too few"),
        ([0.0] * 970 + [0.01] * 30, "rests on about 30 of the 1,000 runs"),
        ([0.0] * 600 + [0.01] * 400, "60% of the runs died out"),
        ([1e-5] * 800 + [1e-2] * 200, "times the ideal"),
    ],
)
def test_each_warning_is_printed(values, phrase):
    assert phrase in str(estimate_of(values))


def test_too_few_runs_hide_no_other_warning():
    said = estimate_of([0.0] * 17 + [0.01] * 2).warnings
    phrases = ["19 runs are too few", "rests on about 2", "89% of the runs died", "times the ideal"]
    assert len(said) == len(phrases)
    assert all(phrase in warning for phrase, warning in zip(phrases, said, strict=True))


def test_each_kind_of_failure_is_named():
    status = np.array([Status.NOT_FINITE, 0, Status.PATH_TOO_LONG, Status.NOT_FINITE])
    said = " ".join(estimate_of([math.nan, 0.1, math.nan, math.nan], status=status).warnings)
    assert "2 runs failed with status NOT_FINITE" in said
    assert "1 runs failed with status PATH_TOO_LONG" in said


def static_estimate(logs, settings=(), **flags):
    blank = dict.fromkeys(("stalled", "below_floor", "extinct", "sluggish"), np.zeros(len(logs)))
    runs = estimate_of(np.ones(len(logs)), shift=np.array(logs), **blank | flags).runs
    defaults = {"n_particles": 1000, "estimator": "poisson", "limits": [100, -900.0]}
    return StaticEstimate(runs, "last_particle", Settings(defaults | dict(settings)))


def test_a_static_estimate_shows_all_its_warnings():
    tiny = " ".join(static_estimate([-800.0]).warnings)
    assert "Poisson law" in tiny and "too small for a float" in tiny
    zero = " ".join(static_estimate([-math.inf] * 2, stalled=[1, 0], extinct=[0, 1]).warnings)
    assert "no higher score" in zero and "all particles at one score" in zero
    cut = static_estimate([-20.0] * 20, {"lost_tails": [1e-9, 1e-30, 1e-10, 1e-9]}).warnings
    assert [warning.partition(" is cut off")[0] for warning in cut] == [
        "distributions[0], like 1 more,",
        "distributions[2]",
    ]


def test_few_hits_of_direct_simulation_are_a_warning():
    few, many = (estimate_of([0.1], hits=np.array([n]), samples=np.array([256])) for n in (3, 30))
    assert "Only 3 samples" in few.warnings[0]
    assert not many.warnings


@pytest.mark.parametrize("sigma", [0.3, 0.6, 1.0, 1.5, 2.0, 3.0])
def test_on_log_normal_runs_the_interval_covers_or_a_warning_is_given(sigma):
    """Log-normal is the law of a run in the ideal case (Bréhier, Remark 5.1)."""
    samples = 1e-20 * RNG(0).lognormal(-(sigma**2) / 2, sigma, (400, 1000))
    estimates = list(map(estimate_of, samples))
    covers = np.array([low <= 1e-20 <= high for low, high in (e.interval() for e in estimates)])
    warns = np.array([bool(estimate.warnings) for estimate in estimates])
    assert (covers | warns).mean() >= 0.95 - 4 * math.sqrt(0.05 * 0.95 / 400)
    assert sigma > 1 or warns.mean() <= 0.1


@pytest.mark.slow
def test_the_trap_of_the_abscissa_is_flagged_and_an_easy_case_is_not():
    assert "heavy tail" in str(amsjax.ams(KEY, models.bichannel(8.67, "abscissa"), n_runs=400))
    assert not amsjax.ams(KEY, models.drift(8)).warnings


@pytest.mark.slow
@pytest.mark.parametrize("name", calibration.cases())
def test_calibration(name):
    easy = name in ("drift, β = 8", "Allen-Cahn, γ = 1, β = 40")
    row = calibration.calibrate(name, calibration.cases()[name], repeats=100 if easy else 30)
    if easy:
        assert row["covers"] >= 0.95 - 4 * math.sqrt(0.05 * 0.95 / 100) and row["warns"] <= 0.1
    else:
        assert row["covers or warns"] >= 0.9


@pytest.mark.extended
def test_compare_settings_coordinates_and_methods():
    variations = {
        "default": {},
        "fewer": {"n_replicas": 50, "k": 10},
        "squared": {"coordinate": lambda x: x[0] * abs(x[0]), "z_max": 3.0},
    }
    problem = dataclasses.replace(models.drift(8), in_b=None)  # B must not follow the new z_max
    comparison = amsjax.compare(KEY, problem, variations, n_runs=500)
    assert comparison.agree and str(comparison).endswith("They agree.")
    assert comparison.estimates["fewer"].settings == {"n_replicas": 50, "k": 10}
    assert len({estimate.probability for estimate in comparison.estimates.values()}) == 3


def test_compare_says_which_is_lower(tmp_path):
    variations = {"warm": models.drift(7), "cold": models.drift(8)}
    comparison = amsjax.compare(
        KEY, models.drift(), variations, n_runs=200, checkpoint=tmp_path / "c"
    )
    assert not comparison.agree
    assert "cold is below warm" in str(comparison)
    assert amsjax.load(tmp_path / "c-1").probability == comparison.estimates["cold"].probability
