"""The user's orbit through its burns, in legs that do not depend on the length of the arc."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy.integrate import solve_ivp
from scipy.interpolate import BSpline

from ccns.scenario.flight_plan import Burn
from ccns_core.arrays import Floats
from ccns_nav import Epoch, ForceModel, propagate, rac_axes
from ccns_nav.constants import EARTH_GM
from ccns_nav.dynamics import node_times, spline_through

_LEG_S = 600.0
_BURN_LEG_S = 60.0  # short enough for the central field alone to act on a burn's displacement
_BURN_NODE_S = 10.0
_SHORTEST_BURN_S = 1e-3  # anything shorter is an impulse
_TIME_DIGITS = 6  # so that no leg is a sliver left by rounding


def fly(
    epoch: Epoch, state: Floats, end_s: float, forces: ForceModel, burns: Sequence[Burn]
) -> list[BSpline]:
    """The segments of an orbit from a state at the epoch until at least `end_s`.

    Each leg has its own spline, so a burn is never smoothed over, and a longer arc only adds legs.
    """
    end_s = _LEG_S * math.ceil(end_s / _LEG_S)
    edges = set(np.arange(0.0, end_s + 1, _LEG_S).tolist())
    for start, stop in map(_span, burns):
        edges |= {start, stop, *np.arange(start, min(stop, end_s), _BURN_LEG_S).round(_TIME_DIGITS).tolist()}

    segments = []
    for start, stop in pairwise(sorted(edge for edge in edges if edge <= end_s)):
        thrust = np.zeros(3)
        for burn in burns:
            change = np.array([burn.radial_m_s, burn.along_m_s, burn.cross_m_s])
            ignition, cutoff = _span(burn)
            if ignition == cutoff == start:
                state = state + np.concatenate([np.zeros(3), change @ rac_axes(state)])
            elif ignition <= start < cutoff:
                thrust += change / (cutoff - ignition)
        (segment,) = propagate(epoch, state, stop - start, forces, start_s=start).segments
        segments.append(_with_thrust(segment, start, stop, thrust) if thrust.any() else segment)
        state = segments[-1](stop)
    return segments


def _span(burn: Burn) -> tuple[float, float]:
    duration_s = burn.duration_s if burn.duration_s >= _SHORTEST_BURN_S else 0.0
    return round(burn.time_s, _TIME_DIGITS), round(burn.time_s + duration_s, _TIME_DIGITS)


def _with_thrust(unpowered: BSpline, start: float, stop: float, thrust: Floats) -> BSpline:
    """Add the effect of an acceleration that is constant in the orbit's own axes, by Encke's method."""

    def gravity(state: Floats) -> Floats:
        return -EARTH_GM * state[:3] / np.linalg.norm(state[:3]) ** 3

    def rates(time: float, deviation: Floats) -> Floats:
        reference = unpowered(time)
        state = reference + deviation
        return np.concatenate([deviation[3:], gravity(state) - gravity(reference) + thrust @ rac_axes(state)])

    times = node_times(start, stop, _BURN_NODE_S)
    deviations = solve_ivp(rates, (start, stop), np.zeros(6), "DOP853", times, rtol=1e-10, atol=1e-10).y.T
    return spline_through(times, unpowered(times) + deviations)
