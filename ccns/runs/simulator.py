"""Frames for a flight that the caller chooses step by step."""

from copy import copy
from dataclasses import replace
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from ccns.runs.sources import calibrated
from ccns.scenario import Scenario, load_scenario
from ccns.support.parallel import plain_interrupts
from ccns.world import World
from ccns.world.flight import Flight
from ccns.world.frames import frames_only
from ccns_core.arrays import Pixels
from ccns_core.errors import InputError
from ccns_imaging.render import Renderer

_KNOT_STEP_S = 1 / 64  # A frame depends on two knots after it, so short steps let it be read soon.
_SPAN_S = 1.0  # Each call samples the scene anew, so it should look no further than it reads.


class Simulator:
    """The scenario's cameras, sky and blinking beacons, on an orbit and attitude that you give as you go.

    Call `frame` for single frames. To feed a `Receiver`, call `advance` at each step of your simulation.

    Parameters
    ----------
    scenario : Scenario, str or Path
        The settings, a TOML file, or a built-in name. Times count from its epoch, up to `run.duration_s`.
        Its own orbit serves only for a warm start and for the period of thermal swings.

    Attributes
    ----------
    frames : FrameSource
        The frames that `advance` has covered so far.
    a_priori : APrioriData
        What a receiver is told.

    Examples
    --------
    >>> import ccns, numpy as np
    >>> ccns.Simulator("default").frame(0.01, [6878e3, 0, 0, 0, 7612, 0], np.eye(3)).shape
    (1024, 1024)
    """

    def __init__(self, scenario: Scenario | str | Path = "default") -> None:
        self._world = world = World(scenario if isinstance(scenario, Scenario) else load_scenario(scenario))
        self._flight, self._live = Flight(world.epoch), copy(world.renderer)
        live_frames = frames_only(self._live, world.scenario.faults.events)
        self.frames, self.a_priori = calibrated(live_frames, world.a_priori)
        self._live.frame_count = 0

    @plain_interrupts()
    def frame(
        self,
        time_s: float,
        state: ArrayLike,
        body_from_inertial: ArrayLike,
        body_rate: ArrayLike | None = None,
        sensor: int = 0,
    ) -> Pixels:
        """Draw one frame. It depends on no other call.

        Parameters
        ----------
        time_s : float
            The true time at the middle of the exposure. The noise is that of the nearest frame of `render`.
        state : array_like (6,)
            GCRF position and velocity, in m and m/s.
        body_from_inertial : array_like (3, 3)
            The rotation of GCRF vectors into the body's axes. The scenario's jitter is added to it.
        body_rate : array_like (3,), optional
            In rad/s about the body's axes, for the smear; zero by default.
        sensor : int
            Counts from 0.

        Returns
        -------
        ndarray (height, width) of uint16
            Counts.
        """
        renderer, flight = copy(self._world.renderer), Flight(self._world.epoch)
        if sensor not in range(len(renderer.rig.sensors)):
            raise InputError(f"sensor: {sensor} is not among 0 to {len(renderer.rig.sensors) - 1}")
        rate = (0, 0, 0) if body_rate is None else body_rate
        flight.add(self._checked(time_s), state, body_from_inertial, rate)
        frame = abs(renderer.frame_at(time_s, sensor))  # A slow clock takes its first frame after time 0.
        self._follow(renderer, flight, frame + 1, time_s - renderer.true_time(frame, sensor))
        return renderer.read_frame(sensor, frame)

    def advance(
        self, time_s: float, state: ArrayLike, body_from_inertial: ArrayLike, body_rate: ArrayLike
    ) -> None:
        """Fly on to a later time, and add the frames up to 0.05 s before it to `frames`.

        Cubics join the samples, so give them often enough to follow your controller. Begin at time 0.

        Parameters
        ----------
        time_s : float
            The true time, in seconds after the epoch.
        state, body_from_inertial, body_rate : array_like
            As in `frame`.
        """
        self._flight.add(self._checked(time_s), state, body_from_inertial, body_rate)
        whole = self._world.renderer
        count = min(whole.frame_at(time_s - whole.reach_s - 2 * _KNOT_STEP_S), whole.frame_count)
        self._follow(self._live, self._flight, max(count, 0), step_s=_KNOT_STEP_S)

    def _checked(self, time_s: float) -> float:
        duration_s = self._world.scenario.run.duration_s
        slack_s = abs(self._world.scenario.clock.offset_s) + 1  # The receiver's clock triggers the frames.
        if not -slack_s <= time_s <= duration_s + slack_s:
            raise InputError(f"time_s: {time_s:g} is outside the arc, of run.duration_s = {duration_s:g}")
        return time_s

    def _follow(
        self, renderer: Renderer, flight: Flight, frame_count: int, late_s: float = 0.0, step_s: float = 1.0
    ) -> None:
        sky = self._world.renderer.sky
        groups: tuple[Any, ...] = sky.targets
        targets = tuple(replace(g, observer=flight) if hasattr(g, "observer") else g for g in groups)
        scene = self._world.scene.following(flight, step_s)
        renderer.watch(scene, replace(sky, targets=targets), frame_count, late_s, _SPAN_S)
