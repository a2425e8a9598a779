"""One light for as long as it is followed, and the record that it leaves."""

from dataclasses import dataclass, field
from enum import StrEnum

from ccns_imaging.beacons.decoder import Message
from ccns_imaging.beacons.direction_filter import DirectionFilter
from ccns_imaging.beacons.signal_lock import SignalLock


class Loss(StrEnum):
    """Why a light was not measured, and in the end why its track was closed."""

    LEFT_FIELD = "left the field"
    BLINDED = "blinded"
    NO_FRAMES = "frames missing"
    FADED = "too faint or hidden"
    CONTRADICTED = "ID contradicted"


@dataclass(eq=False)
class Track:
    """A light that is followed, or a candidate for one."""

    number: int
    direction: DirectionFilter
    signal: SignalLock = field(default_factory=SignalLock)
    sensor: int = -1
    misses: int = 0  # blocks since it was last measured; `loss` says why
    loss: Loss | None = None
    identified_block: int = -1  # the block in which its ID was proved
    last_block: int = -1
    is_doubtful: bool = False  # whether its last fit could be noise, and so gave no measurement

    @property
    def beacon_id(self) -> int | None:
        return self.signal.decoder.beacon_id


@dataclass(frozen=True)
class TrackRecord:
    """An identified track's story. `loss` is None if it was still followed at the end."""

    number: int
    beacon_id: int
    identified_block: int
    last_block: int
    loss: Loss | None


@dataclass(frozen=True)
class Reception:
    """A message, the track that carried it and the block in which it was decoded."""

    message: Message
    track: int
    beacon_id: int
    block: int
