"""Formats a study's results for people: its tables, and the caveats that go with them."""

import math
from collections import Counter
from collections.abc import Callable

from rennala.console import in_bytes, seconds
from rennala.study.axes import as_typed
from rennala.study.comparison import Candidate, Comparison, Condition, Spread
from rennala.study.outcomes import TrialOutcome
from rennala.study.verdicts import Ranking, ratio, time_of

Table = list[list[str]]  # with a header row

_NAMED = 6  # the most runs or settings that one remark names


def condition_name(study: Comparison, condition: Condition) -> str:
    pairs = zip(study.design.conditions, study.values_of(condition), strict=True)
    return ", ".join(f"{axis.key} = {value}" for axis, value in pairs)


def best_table(study: Comparison, condition: Condition) -> Table:
    """Returns a row for each method at its best setting, with the quickest first."""
    ranking = Ranking.of(study, condition)

    def row(best: Candidate) -> dict[str, str]:
        done = best.done

        def mean(of: Callable[[TrialOutcome], float], show: Callable[[float], str]) -> str:
            value = done.spread(of).mean if done.runs else math.nan
            return show(value) if math.isfinite(value) else ""

        margin = ranking.margin(best)
        return {
            "method": best.method,
            f"time to {study.goal.words}": _time_cell(best),
            "over the best": ratio(margin) if margin else "",
            "best setting": best.setting,
            "gradients": mean(lambda run: run.arrival.gradients, "{:,.0f}".format),
            "worker-seconds": mean(lambda run: run.arrival.worker_seconds, _number),
            "bytes": mean(lambda run: run.arrival.bytes, lambda size: in_bytes(round(size))),
            "staleness": mean(lambda run: run.staleness, "{:.3g}".format),
            f"final {study.goal.metric}": mean(lambda run: run.value, _number),
            "status": ",".join(dict.fromkeys(run.status for run in best.runs)),
            "runs": _first_few([run.trial.name for run in best.runs], 3, ","),
        }

    rows = list(map(row, ranking.in_order))
    is_tuned = any(run.trial.tuned for run in study.outcomes)
    header = [name for name in rows[0] if is_tuned or name != "best setting"]
    return [header, *([each[name] for name in header] for each in rows)]


def _time_cell(best: Candidate) -> str:
    done = best.done
    if not done.runs:
        return "no result"
    if best.missed:
        return f"missed by {best.missed} of {len(done.runs)} seeds" if best.times else "not reached"
    cell = _with_range(done.spread(lambda run: run.arrival.time), seconds)
    if any(run.arrival.is_unconfirmed for run in done.runs):
        cell += ", unconfirmed"
    return f"{cell}, {best.absent} missing" if best.absent else cell


def winners_table(study: Comparison) -> Table:
    """Returns the quickest method for each cell of two conditions: first across, second down."""

    def cell(condition: Condition) -> str:
        ranking = Ranking.of(study, condition)
        if not ranking.winners:
            return "none"
        lines = [" = ".join(each.method for each in ranking.winners)]
        lines.append(seconds(time_of(ranking.winners[0])))
        if ranking.slower:
            lines.append(f"next: {ratio(ranking.margin(ranking.slower[0]) or 1)} times")
        return "\n".join(lines)

    across, down = study.design.conditions
    table = [["", *map(as_typed, across.values)]]
    for row, value in enumerate(down.values):
        table.append([as_typed(value), *(cell((each, row)) for each in range(len(across.values)))])
    return table


def runs_table(study: Comparison, *, only_unfinished: bool = False) -> Table:
    goal = study.goal
    table = [["run", "keys", "status", f"time to {goal.words}", f"final {goal.metric}", "reason"]]
    for run in study.outcomes:
        if run.status != "finished" or not only_unfinished:
            reason = (run.summary.reason or "").strip().rpartition("\n")[2][:200]
            time = seconds(run.arrival.time) if run.is_done else ""
            cells = run.trial.label, run.status, time, _number(run.value), reason
            table.append([run.trial.name, *cells])
    return table


def remarks(study: Comparison) -> list[str]:
    """Returns the caveats that a reader should know before trusting the table."""
    said = []
    if absent := sum(not run.is_done for run in study.outcomes):
        said.append(
            f"{absent:,} of the {len(study.outcomes):,} runs are missing or have failed, so a "
            "method's best setting may be among those. To do them, --resume the study."
        )
    if outdated := sum(run.is_outdated for run in study.outcomes):
        said.append(
            f"{outdated:,} of the runs count as missing, because they may have been made from "
            "other code or data than the rest."
        )
    if study.set_by:
        where = " under every condition" if study.design.conditions else ""
        rounds = max(run.summary.rounds for run in study.set_by.runs)
        said.append(
            f"The target is the best {study.goal.metric} at which every method ends{where}; "
            f"{study.set_by.method} sets it, after round {rounds:,}. "
            "To choose your own, --resume with --target."
        )
    elif not any(candidate.times for candidate in study.best.values()):
        said.append(
            f"No run reached a target, so settings are ranked by their final {study.goal.metric}."
        )
    best = (run for candidate in study.best.values() for run in candidate.runs)
    if unconfirmed := [run.trial.name for run in best if run.arrival.is_unconfirmed]:
        said.append(
            f"Run {_first_few(unconfirmed, _NAMED, ', ')}: unconfirmed, because it ended at the "
            "target before it had held it for target_hold rounds, or without that key for a tenth "
            "of its rounds. To be sure that it stays, raise rounds or max_time."
        )
    if edges := study.edges():
        where = ", under at least one condition" if study.design.conditions else ""
        named = _first_few(edges, _NAMED, "; ")
        said.append(f"Best at the edge of what was tried{where}: {named}.")
    return said


def census(study: Comparison) -> str:
    """Counts the runs by status, as in "10 finished, 2 diverged"."""
    counts = Counter(run.status for run in study.outcomes)
    return ", ".join(f"{count:,} {status}" for status, count in counts.most_common())


def aligned(table: Table) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in table]


def _first_few(items: list[str], most: int, separator: str) -> str:
    """Joins up to `most` items, and ends with an ellipsis if there are more."""
    return separator.join([*items[:most], "…"] if len(items) > most else items)


def _number(value: float) -> str:
    return "" if math.isnan(value) else f"{value:.4g}"


def _with_range(spread: Spread, show: Callable[[float], str]) -> str:
    low, high = (show(end).removesuffix(" s") for end in (spread.low, spread.high))
    mean = show(spread.mean)
    return mean if low == high else f"{mean} ({low}–{high})"
