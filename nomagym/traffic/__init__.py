"""Packet arrivals. A scenario takes a user's own beside or in place of these."""

from nomagym.traffic.arrivals import Alarm, Periodic, Poisson

__all__ = ["Alarm", "Periodic", "Poisson"]
