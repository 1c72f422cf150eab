"""Says which method wins under each condition, and by how much."""

import math
from statistics import fmean
from typing import NamedTuple

from rennala.console import seconds
from rennala.study.comparison import Candidate, Comparison, Condition

_TIE = 1e-9  # times that differ by less than this fraction differ only by rounding
_THRIFTY = 0.97  # of the winner's worker-seconds, below which a slower method's are mentioned


class Ranking(NamedTuple):
    """One condition's methods, each at its best setting."""

    winners: list[Candidate]  # several, if they tie
    slower: list[Candidate]  # the quickest first
    missed: list[Candidate]  # the target, with at least one seed
    unknown: list[Candidate]  # none of their runs is done

    @staticmethod
    def of(study: Comparison, condition: Condition) -> "Ranking":
        rivals = [study.best[method, condition] for method in study.methods]
        arrived = sorted((each for each in rivals if each.times and not each.missed), key=time_of)
        ties = sum(
            math.isclose(time_of(each), time_of(arrived[0]), rel_tol=_TIE) for each in arrived
        )
        missed = [each for each in rivals if each.missed]
        unknown = [each for each in rivals if not (each.times or each.missed)]
        return Ranking(arrived[:ties], arrived[ties:], missed, unknown)

    @property
    def in_order(self) -> list[Candidate]:
        return [*self.winners, *self.slower, *self.missed, *self.unknown]

    def margin(self, candidate: Candidate) -> float | None:
        """Returns the candidate's time over the winners', if it has one."""
        is_ranked = candidate.times and not candidate.missed
        return time_of(candidate) / time_of(self.winners[0]) if is_ranked else None


def time_of(candidate: Candidate) -> float:
    return fmean(candidate.times)


def _worker_seconds(candidate: Candidate) -> float:
    return fmean(run.arrival.worker_seconds for run in candidate.done.runs) or math.nan


def verdict(study: Comparison, condition: Condition) -> str:
    ranking = Ranking.of(study, condition)
    said = []
    if winners := ranking.winners:
        time = seconds(time_of(winners[0]))
        if len(winners) > 1:
            said.append(f"{_names(winners)} tie, at {time}.")
        else:
            is_alone = len(study.methods) == 1
            said.append(f"{winners[0].method} {'takes' if is_alone else 'wins, in'} {time}.")
    for each in ranking.slower:
        margin = ratio(ranking.margin(each) or 1)
        said.append(f"{each.method} takes {margin} times as long{_doubt(each, winners[0])}.")
    if winners and ranking.slower:
        thrifty = min(ranking.slower, key=_worker_seconds)
        if (share := _worker_seconds(thrifty) / _worker_seconds(winners[0])) < _THRIFTY:
            said.append(f"{thrifty.method} spends {1 - share:.0%} fewer worker-seconds, though.")
    for each in ranking.missed:
        seeds = f" with {each.missed} of {len(each.runs)} seeds" if each.times else ""
        said.append(f"{each.method} does not reach the target{seeds}.")
    for each in ranking.in_order:
        if each.absent:
            how = "is not ranked" if each in ranking.unknown else "is judged by the rest"
            said.append(
                f"{each.method} has {each.absent} of {len(each.runs)} runs missing or failed, "
                f"and {how}."
            )
    if unsure := [c for c in ranking.in_order if any(r.arrival.is_unconfirmed for r in c.runs)]:
        said.append(f"For {_names(unsure)}, a run ended too soon to show that it stays there.")
    return " ".join(said)


def ratio(margin: float) -> str:
    """Shows enough digits that a margin never reads as a tie."""
    digits = 2 if margin - 1 <= _TIE else max(2, math.ceil(-math.log10(margin - 1)))
    return f"{margin:,.{digits}f}"


def _doubt(slower: Candidate, winner: Candidate) -> str:
    """Says so if the slower method is the quicker with some seeds."""
    pairs = zip(slower.runs, winner.runs, strict=False)
    times = [(ours.arrival.time, theirs.arrival.time) for ours, theirs in pairs if theirs.is_done]
    quicker = sum(ours < theirs * (1 - _TIE) for ours, theirs in times)
    return f", but is quicker with {quicker} of {len(times)} seeds" if quicker else ""


def _names(candidates: list[Candidate]) -> str:
    *others, last = (each.method for each in candidates)
    return f"{', '.join(others)} and {last}" if others else last
