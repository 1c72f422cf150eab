"""What a coordinator tells whoever knows the links, and the two things that it asks."""

from collections.abc import Collection, Iterable

from rennala_core.methods.base import Method
from rennala_core.methods.counts import Counts


class Planner:
    """For a free network, where everyone is sent each point and is asked for a sum at once."""

    def issued(self, worker: int | None) -> None:
        """A job has gone to that worker, or with None to everyone."""

    def heard(self, worker: int, gradients: int, summed: bool) -> None:
        """Its job has come that far, by an announcement or by single gradients."""

    def leave_out(self, helped: Collection[int]) -> set[int]:
        """Who cannot help the round that begins now. `helped` gave to the one before."""
        return set()

    def hold_back(
        self, method: Method, delivered: Counts, offered: Counts, free: Iterable[int]
    ) -> set[int]:
        """The offers meet the rule. Who, of those `free` to be asked, should not be asked yet."""
        return set()
