import numpy as np
import pytest

import ccns_nav as nav
from ccns_nav.dynamics.trajectory import node_times
from ccns_nav.estimation.arc import Arc
from ccns_nav.estimation.residuals import CLOCK, PredictedViews
from ccns_nav.estimation.slow_errors import SlowErrors
from ccns_nav.positioning.views import by_epoch


@pytest.mark.parametrize("with_attitudes", [True, False])
def test_the_normal_equations_are_the_slope_and_curvature_of_chi_square(fly, with_attitudes):
    flight = fly(60, step_s=3)
    (views,) = by_epoch(flight.times, flight.sightings, flight.attitudes if with_attitudes else None)
    ids, beacon = np.unique(flight.sightings.beacon_id, return_inverse=True)
    nodes, shared = node_times(0, 60, 30), np.zeros(CLOCK.stop + 3 * len(ids))
    states = flight.truth.states(nodes)
    burns = np.array([[31.0, 12.0, 0.5, 1.0, -0.3]])
    options = nav.NavigationOptions(mounting_drift_rad=1e-6)
    slow = SlowErrors(options, Arc(nodes, states, burns), flight.sightings, beacon)

    def normal(arc, shared):
        predicted = PredictedViews(views, beacon[views.row], arc.at(views.time_s), shared)
        width = states.size + len(shared) + burns.size + slow.size
        return slow.eliminator(predicted.normal(views.used, arc, slow, width)[0])(1.0, 2e-6).normal

    moved = np.hstack(
        [[3, -2, 4] + nodes[:, None] * [0.1, 0.2, -0.1], np.tile([0.1, 0.2, -0.1], (len(nodes), 1))]
    )
    changed = np.random.default_rng(0).normal(0, 5, len(shared))
    changed[CLOCK] = 1e-3, 1e-5
    thrust = np.array([0.1, 0.1, 0.3, -0.2, 0.1])
    here, ahead, behind = (
        normal(Arc(nodes, states + sign * moved, burns + sign * thrust), sign * changed)
        for sign in (0, 1, -1)
    )
    step = np.concatenate([moved.ravel(), changed, thrust])
    assert (behind.square - ahead.square) / 4 == pytest.approx(here.right @ step, rel=0.01)
    assert (behind.square + ahead.square) / 2 - here.square == pytest.approx(
        step @ here.matrix @ step, rel=0.01
    )
