from types import SimpleNamespace as Bag

import numpy as np
import pytest

from ccns.runs.no_orbit import no_orbit_cause


@pytest.mark.parametrize(
    ("usable", "cause"),
    [([0, 0, 0], "no message was read"), ([1, 1, 0], "only one pass"), ([1, 0, 1], "the fit's own reason")],
)
def test_a_lack_of_messages_is_named_before_the_fit_is_blamed(usable, cause):
    sightings = Bag(track=np.array([4, 4, 9]))
    estimates = Bag(
        solution=Bag(orbit=None, failure="the fit's own reason"),
        work=Bag(chip_s=0.2, tracks=[4, 9], needs_messages=True),
        observations=Bag(duration_s=21600, sightings=sightings, usable=np.array(usable, bool)),
    )
    assert cause in no_orbit_cause(estimates, None)
