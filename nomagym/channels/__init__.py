"""The parts of a channel. A scenario takes a user's own in place of any of them."""

from nomagym.channels.fading import FadingRequest, TappedDelayLine
from nomagym.channels.path_loss import LogDistance

__all__ = ["FadingRequest", "LogDistance", "TappedDelayLine"]
