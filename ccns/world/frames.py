"""The renderer as a receiver meets it."""

from bisect import bisect_left
from collections.abc import Sequence
from functools import partial

from ccns.scenario.flight_plan import FaultEvent
from ccns_core.arrays import Floats, Ints, Pixels
from ccns_core.errors import InputError
from ccns_imaging.errors import MissingFrameError
from ccns_imaging.io import FrameSource, WindowPixels, Windows
from ccns_imaging.render import Renderer


def frames_only(renderer: Renderer, events: Sequence[FaultEvent] = ()) -> FrameSource:
    """A frame source with no attribute that leads back to the renderer, and so to the truth.

    It lacks the frames of the cameras that `events` stop.
    """
    gaps = [(event.id, _frames_during(event, renderer)) for event in events if event.kind == "camera"]

    class Frames:
        first_tag_s = renderer.first_tag_s

        @property
        def frame_count(self) -> int:
            return renderer.frame_count

        def read_frame(self, sensor: int, frame: int) -> Pixels:
            if any(sensor == dead and int(frame) in lost for dead, lost in gaps):
                raise MissingFrameError(f"sensor {sensor} gave no frame {frame}")
            return renderer.read_frame(sensor, frame)

        def read_windows(self, windows: Windows) -> WindowPixels:
            pixels = renderer.read_windows(windows)
            for dead, lost in gaps:
                during = (lost.start <= windows.frames) & (windows.frames < lost.stop)
                is_lost = (windows.sensors == dead)[:, None] & during
                pixels.counts[is_lost], pixels.present[is_lost] = 0, False
            return pixels

        def time_tags(self, sensors: Ints, frames: Ints) -> Floats:
            return renderer.time_tags(sensors, frames)

        def gyro_rates(self, frames: Ints) -> Floats | None:
            return renderer.gyro_rates(frames)

    return Frames()


def _frames_during(event: FaultEvent, renderer: Renderer) -> range:
    if event.id >= (count := len(renderer.rig.sensors)):
        raise InputError(f"faults.events: camera {event.id} is not among the sensors, 0 to {count - 1}")
    frames, time_of = range(renderer.frame_count), partial(renderer.true_time, sensor=event.id)
    return range(*(bisect_left(frames, time_s, key=time_of) for time_s in (event.start_s, event.end_s)))
