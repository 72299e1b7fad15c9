"""The teams' shares cover a tick, and teams are used where they pay."""

from types import SimpleNamespace

import pytest

from amsjax._ams.teamed import for_teams
from amsjax._driver.teams import teams_pay
from amsjax._driver.tuning import tune_one_by_one


@pytest.mark.parametrize(("k", "threads"), [(8, 64), (256, 2), (256, 3), (10**5, 0.5)])
def test_the_shares_are_a_whole_tick_and_have_a_lane_each(k, threads):
    tuning = for_teams(tune_one_by_one(10**4, True), k, threads)
    assert sum(tuning.shares) == pytest.approx(1)
    assert 1 <= tuning.teams <= max(threads, 1) and len(tuning.shares) <= tuning.lanes


def test_short_ticks_stay_on_one_thread():
    scheme = SimpleNamespace(tuning=for_teams(tune_one_by_one(10**4, True), 256, 2))
    assert teams_pay(scheme, 0.05) and not teams_pay(scheme, 0.001)
