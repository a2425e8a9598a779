"""The renderer as a receiver meets it."""

from ccns_core.arrays import Floats, Ints, Pixels
from ccns_imaging.io import FrameSource, WindowPixels, Windows
from ccns_imaging.render import Renderer


def frames_only(renderer: Renderer) -> FrameSource:
    """A frame source with no attribute that leads back to the renderer, and so to the truth."""

    class Frames:
        frame_count = renderer.frame_count
        first_tag_s = renderer.first_tag_s

        def read_frame(self, sensor: int, frame: int) -> Pixels:
            return renderer.read_frame(sensor, frame)

        def read_windows(self, windows: Windows) -> WindowPixels:
            return renderer.read_windows(windows)

        def time_tags(self, sensors: Ints, frames: Ints) -> Floats:
            return renderer.time_tags(sensors, frames)

        def gyro_rates(self, frames: Ints) -> Floats | None:
            return renderer.gyro_rates(frames)

    return Frames()
