"""The planets, as points of sunlight."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import erfa
import numpy as np
from numpy.polynomial.polynomial import polyval

from ccns_core.arrays import Floats, Ints
from ccns_imaging.sky import Appearance, aberrate, direction_of
from ccns_nav import Epoch, Trajectory
from ccns_nav.dynamics import sun_position
from ccns_nav.geometry import dot, length, unit


class _PhaseCurve(NamedTuple):
    """V at 1 au from the Sun and from the observer: a polynomial in the phase angle, in degrees."""

    coefficients: tuple[float, ...]
    widest_deg: float = 180.0


# By order from the Sun. Mallama and Hilton 2018, Astronomy and Computing 25, 10.
_PHASE_CURVES = {
    1: _PhaseCurve((-0.613, 6.3280e-2, -1.6336e-3, 3.3644e-5, -3.4265e-7, 1.6893e-9, -3.0334e-12), 170.0),
    2: _PhaseCurve((-4.384, -1.044e-3, 3.687e-4, -2.814e-6, 8.938e-9), 163.7),
    4: _PhaseCurve((-1.601, 2.267e-2, -1.302e-4)),
    5: _PhaseCurve((-9.395, -3.7e-4, 6.16e-4)),
    6: _PhaseCurve((-8.914, 0.026)),
    7: _PhaseCurve((-7.110,)),
    8: _PhaseCurve((-7.00,)),
}
_SATURN = 6
_RING_POLE = direction_of(*np.radians([40.589, 83.537]))
_RING_MAG = -1.825  # times the sine of the rings' tilt


@dataclass(frozen=True)
class Planets:
    """`Targets`, seen from a trajectory or else from the Earth's centre. `sunlight_mag` is the band's."""

    epoch: Epoch
    observer: Trajectory | None
    sunlight_mag: float
    kind: ClassVar[str] = "planet"
    distant: ClassVar[bool] = True

    @property
    def ids(self) -> Ints:
        return np.array(list(_PHASE_CURVES))

    def seen(self, times: Floats, velocities: Floats) -> Appearance:
        here = self.observer.states(times)[:, :3] if self.observer else 0.0
        observer_au = (here - sun_position(self.epoch, times))[:, None] / erfa.DAU
        day, fractions = self.epoch.julian_date(times)
        states = erfa.plan94(day, fractions[:, None], self.ids)
        light_days = length(states["p"] - observer_au) / erfa.DC
        from_sun = states["p"] - states["v"] * light_days[..., None]
        lines = from_sun - observer_au
        magnitudes = _v_magnitudes(from_sun, lines) + self.sunlight_mag
        return aberrate(unit(lines), velocities[:, None]), 10 ** (-0.4 * magnitudes)


def _v_magnitudes(from_sun: Floats, from_observer: Floats) -> Floats:
    """(n, planets) from their positions (n, planets, 3), in au."""
    phases_deg = np.degrees(np.arccos(np.clip(dot(unit(from_sun), unit(from_observer)), -1, 1)))
    magnitudes = 5 * np.log10(length(from_sun) * length(from_observer))
    for column, (number, curve) in enumerate(_PHASE_CURVES.items()):
        magnitudes[:, column] += polyval(
            np.minimum(phases_deg[:, column], curve.widest_deg), curve.coefficients
        )
        if number == _SATURN:
            magnitudes[:, column] += _RING_MAG * np.abs(unit(from_observer[:, column]) @ _RING_POLE)
    return magnitudes
