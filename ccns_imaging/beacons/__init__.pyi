from .code import (
    HEADER_CHIPS as HEADER_CHIPS,
    MESSAGE_CHIPS as MESSAGE_CHIPS,
    SUBFRAME_CHIPS as SUBFRAME_CHIPS,
    encode_message as encode_message,
)
from .margin import (
    THRESHOLD_CHIP_SNR as THRESHOLD_CHIP_SNR,
    decoding_margin as decoding_margin,
    flux_variance as flux_variance,
)
from .measurements import (
    UNUSABLE as UNUSABLE,
    Quality as Quality,
    directions_and_jacobians as directions_and_jacobians,
)
from .search import find_candidates as find_candidates
from .signal_lock import Expectation as Expectation
from .tracker import BeaconBlock as BeaconBlock, BeaconTracker as BeaconTracker
from .tracks import Loss as Loss, Reception as Reception, Track as Track, TrackRecord as TrackRecord
