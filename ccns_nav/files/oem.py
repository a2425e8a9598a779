"""CCSDS Orbit Ephemeris Messages, as KVN or XML."""

from typing import Any

import numpy as np

from ccns_core.inputs import error_context
from ccns_nav.dynamics.frames import FRAMES_OF_DATE, frame_named, needs_frame_epoch
from ccns_nav.errors import NavError, notify_once
from ccns_nav.files.ccsds import parse_message, parse_time
from ccns_nav.files.records import LARGEST_NUMBER, Records


def parse_oem(text: str) -> list[Records]:
    """The records of each segment. Accelerations, covariances and the advice on interpolation are not used.

    Raises
    ------
    NavError
        If the message is malformed, or its centre, frame or time system is not supported.
    """
    return [_records(segment.metadata, segment.data) for segment in parse_message(text, "OEM").segments]


def _records(metadata: Any, data: Any) -> Records:
    if metadata.center_name.strip().upper() != "EARTH":
        raise NavError(f"CENTER_NAME: the orbit is about {metadata.center_name}, and only EARTH is supported")
    with error_context("REF_FRAME", NavError):
        frame = frame_named(metadata.ref_frame)
    system = metadata.time_system
    epochs = [parse_time(text, system) for text in data.state_vector_epochs]
    frame_epoch = None
    if frame in FRAMES_OF_DATE and metadata.ref_frame_epoch:
        with error_context("REF_FRAME_EPOCH", NavError):
            frame_epoch = parse_time(metadata.ref_frame_epoch, system)
    elif needs_frame_epoch(metadata.ref_frame):
        raise NavError(f"REF_FRAME_EPOCH: missing, and {metadata.ref_frame} needs it")

    states = np.asarray(data.state_vector_numpy, float)[:, :6] if epochs else np.zeros(0)
    if not epochs or not np.all(np.abs(states) < LARGEST_NUMBER):
        raise NavError(f"{metadata.object_name}: a segment has no states, or one that is not a number")
    limits = ((metadata.useable_start_time, -np.inf), (metadata.useable_stop_time, np.inf))
    first, last = (parse_time(text, system) - epochs[0] if text else default for text, default in limits)
    last_step = epochs[-1] - epochs[-2:][0]
    if parse_time(metadata.stop_time, system) - epochs[-1] > 1.5 * last_step + 1:
        notify_once(
            f"{metadata.object_name}: the OEM's STOP_TIME is {metadata.stop_time}, but its states end at "
            f"{data.state_vector_epochs[-1]}; the file may be cut short."
        )
    times = np.array([epoch - epochs[0] for epoch in epochs])
    name = metadata.object_name.strip()
    return Records(name, frame, epochs[0], times, states * 1e3, (first, last), frame_epoch)
