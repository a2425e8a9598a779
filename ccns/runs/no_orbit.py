"""Why a run found no orbit: from the true sky if that is known, and else from what the receiver saw."""

import numpy as np

from ccns.runs.estimates import Estimates
from ccns.runs.true_sky import TrueSky
from ccns.world.visibility import LEAST_CHIP_SNR, VIEW_WORDS, View
from ccns_imaging.beacons import MESSAGE_CHIPS, SUBFRAME_CHIPS

SEARCH_CHIP_SNR = 1.5 * LEAST_CHIP_SNR  # a search of whole frames needs more than a window does
_WAITS_TO_START = 1.25


def no_orbit_cause(estimates: Estimates, sky: TrueSky | None) -> str | None:
    """The causes that hold, as one sentence without its full stop; None if there is an orbit."""
    if estimates.solution.orbit is not None:
        return None
    work, duration_s = estimates.work, estimates.observations.duration_s
    if work is None:
        return estimates.solution.failure or None  # A user's receiver need make no second pass.
    awaited, chips = ("message", MESSAGE_CHIPS) if work.needs_messages else ("ID", 2 * SUBFRAME_CHIPS)
    wait_s = chips * work.chip_s
    causes = [obstacle_in_the_sky(sky, min(wait_s, duration_s / 2), bool(work.tracks))] if sky else []
    if duration_s <= _WAITS_TO_START * wait_s:
        need = f"a beacon's first {awaited} takes up to {wait_s:g} s"
        causes.append(f"the arc is too short: the frames last only {duration_s:g} s, and {need}")
    return "; ".join(filter(None, causes)) or _in_the_receiver(estimates, is_sky_clear=sky is not None)


def obstacle_in_the_sky(sky: TrueSky, needed_s: float, was_any_found: bool) -> str | None:
    """What kept two beacons from being clear together for long enough, if anything did."""
    rows = sky.best
    if not len(rows):
        return "the beacons are out of view: no beam ever reached a camera's field"

    def seconds(kept: np.ndarray, at_once: int) -> float:
        return sky.step_s * np.count_nonzero(np.bincount(kept["step"]) >= at_once)

    views = rows["view"].copy()
    if not was_any_found:
        views[(views == View.CLEAR) & (rows["chip_snr"] < SEARCH_CHIP_SNR)] = View.TOO_FAINT
    clear = rows[views == View.CLEAR]
    if seconds(clear, 2) >= needed_s:
        return None
    if 2 * len(clear) >= len(rows) and seconds(rows, 2) < needed_s:
        return (
            f"the beacons are mostly out of view: one was clear for {seconds(clear, 1):.0f} s, and two "
            f"together for {seconds(clear, 2):.0f} s. The arc is too short for an orbit from so few"
        )
    view = View(int(np.bincount(views[views != View.CLEAR]).argmax()))
    cause = f"the beacons in the fields were {VIEW_WORDS[view]} {np.mean(views == view):.0%} of the time"
    if view in (View.TOO_FAINT, View.SATURATED):
        worst = rows[views == view]
        electrons, noise = np.median(worst["electrons"]), np.sqrt(np.median(worst["pixel_variance"]))
        cause += f", with {electrons:,.0f} electrons a frame over a pixel's noise of {noise:,.1f}"
    return cause


def _in_the_receiver(estimates: Estimates, is_sky_clear: bool) -> str:
    assert estimates.work is not None
    if estimates.work.tracks:
        passes = len(np.unique(estimates.observations.sightings.track[estimates.observations.usable]))
        if passes > 1 or not estimates.work.needs_messages:
            return estimates.solution.failure
        lack = "only one pass held a message, and an orbit needs two" if passes else "no message was read"
        return f"beacons were identified, but {lack}"
    if estimates.observations.attitudes is None:
        cause = "no beacon was identified, and no stars gave the attitude, so the body had to be steady"
        others = "The cameras may also be blinded, or unlike the rig that the receiver was told of"
    else:
        cause = "no beacon was identified, though the stars were"
        others = "The beacons are out of view, or too faint"
    return f"beacons were in clear view, but {cause}" if is_sky_clear else f"{cause}. {others}"
