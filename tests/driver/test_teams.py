"""Teams are used where they pay."""

import pytest

from amsjax._driver.teams import Referee


@pytest.mark.parametrize("gain", [0.3, 1.8])
def test_the_referee_spends_little_time_on_the_slower_way(gain):
    referee, steps = Referee(), 0
    for _ in range(2000):
        taken = 1000 * (gain if referee.wants_teams else 1)
        referee.note(taken, 0.1)
        steps += taken
    assert steps > 0.93 * 2000 * 1000 * max(gain, 1)
