"""Which local steps a worker has taken. Those that no round uses still change its optimizer."""

from rennala_core.coordinator.commands import Stint

LONGEST = 1024  # stints that the server has yet to record, before the optimizer starts afresh


class Trail:
    """One life of a worker's optimizer."""

    def __init__(self, life: int) -> None:
        self.life = life
        self.stints: tuple[Stint, ...] = ()
        self._begun = 0

    def for_new_job(self, afresh: bool = False) -> "Trail":
        """Itself, or the trail of the next life."""
        return Trail(self.life + 1) if afresh or len(self.stints) >= LONGEST else self

    def stepped(self, round: int, first: int, steps: int) -> None:
        """A job has now taken that many steps."""
        earlier = self.stints if steps == 1 else self.stints[:-1]
        self._begun += steps == 1
        self.stints = (*earlier, Stint(self.life, self._begun, round, first, steps))

    def recorded(self, life: int, number: int) -> None:
        """The record has that stint, which may have gone on since, and all before it."""
        if life == self.life:
            self.stints = tuple(stint for stint in self.stints if stint.number >= number)
