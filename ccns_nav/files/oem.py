"""CCSDS Orbit Ephemeris Messages, as KVN or XML."""

from collections import Counter
from typing import Any

import numpy as np

from ccns_core.errors import error_context
from ccns_nav.dynamics.frames import FRAMES_OF_DATE, frame_named
from ccns_nav.errors import NavError, notify_once
from ccns_nav.files.ccsds import parse_segments, parse_time, parse_times, useable_span
from ccns_nav.files.records import LARGEST_NUMBER, Records


def parse_oem(text: str) -> list[Records]:
    """The records of each segment. Accelerations, covariances and advice on interpolation are not used."""
    segments = parse_segments(text, "OEM")
    objects = [(each.metadata.object_name.strip(), each.metadata.object_id.strip()) for each in segments]
    uses = Counter(name for name, _ in set(objects))  # Pieces of debris share one name.
    return [
        _records(f"{name} ({number})" if uses[name] > 1 else name, segment.metadata, segment.data)
        for (name, number), segment in zip(objects, segments, strict=True)
    ]


def _records(name: str, metadata: Any, data: Any) -> Records:
    if metadata.center_name.strip().upper() != "EARTH":
        raise NavError(f"CENTER_NAME: the orbit is about {metadata.center_name}, and only EARTH is supported")
    with error_context("REF_FRAME", NavError):
        frame = frame_named(metadata.ref_frame, has_epoch=bool(metadata.ref_frame_epoch))
    system, dates = metadata.time_system, data.state_vector_epochs
    if not dates or not np.all(np.abs(states := data.state_vector_numpy[:, :6]) < LARGEST_NUMBER):
        raise NavError(f"{name}: a segment has no states, or one that is not a number")
    epoch, frame_epoch = parse_time(dates[0], system), None
    if frame in FRAMES_OF_DATE and metadata.ref_frame_epoch:
        with error_context("REF_FRAME_EPOCH", NavError):
            frame_epoch = parse_time(metadata.ref_frame_epoch, system)

    times = parse_times(dates, system, epoch)
    last_step = times[-1] - times[-2:][0]
    if parse_time(metadata.stop_time, system) - epoch > times[-1] + 1.5 * last_step + 1:
        notify_once(
            f"{name}: the OEM's STOP_TIME is {metadata.stop_time}, but its states end at {dates[-1]}; the "
            "file may be cut short."
        )
    useable_s = useable_span(metadata.useable_start_time, metadata.useable_stop_time, system, epoch)
    return Records(name, frame, epoch, times, states * 1e3, useable_s, frame_epoch)
