"""A receiver of your own, to start from. This one only wraps ours.

ccns run --receiver examples/own_receiver.py:Wrapper --duration 60 --out wrapped
"""

from collections.abc import Iterator

import ccns
from ccns_imaging.io import FrameSource


class Wrapper:
    def __init__(self, source: FrameSource, a_priori: ccns.APrioriData) -> None:
        self.ours = ccns.Receiver(source, a_priori)

    def __iter__(self) -> Iterator[ccns.ReceiverState]:
        """Real time. A tuple (time_s, state, covariance) would do in place of each state."""
        yield from self.ours

    def finish(self) -> ccns.SecondPass:
        """Hindsight, which is optional. A list of such tuples would do."""
        return self.ours.finish()
