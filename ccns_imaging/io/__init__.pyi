from .encoding import Card as Card, encode_image as encode_image
from .folder import (
    INDEX_NAME as INDEX_NAME,
    MAX_FRAMES as MAX_FRAMES,
    SUFFIXES as SUFFIXES,
    FrameFolder as FrameFolder,
    SequenceIndex as SequenceIndex,
    frame_stem as frame_stem,
    is_frame_folder as is_frame_folder,
    read_counts as read_counts,
)
from .image import Image as Image
from .photo_tags import read_exif as read_exif
from .pointing import (
    attitude_of_pointing as attitude_of_pointing,
    image_from_sensor as image_from_sensor,
    pointing_of as pointing_of,
)
from .reading import count_planes as count_planes, read_image as read_image
from .recorder import Recorder as Recorder
from .recording import Recording as Recording, is_recording as is_recording
from .sequence import ImageSequence as ImageSequence, SequenceFrame as SequenceFrame
from .source import (
    FrameSource as FrameSource,
    WindowPixels as WindowPixels,
    Windows as Windows,
    gyro_rates as gyro_rates,
    time_tags as time_tags,
)
from .wcs import wcs_values as wcs_values
