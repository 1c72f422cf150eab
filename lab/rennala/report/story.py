"""Says in plain words what happened in a run, and what that means for its result."""

from typing import Literal, NamedTuple

from rennala.console import describe_metrics, seconds
from rennala.report.series import Series
from rennala_core.errors import RunError
from rennala_core.folder import files
from rennala_core.runs.fault_spans import AWAY
from rennala_core.runs.record_checks import check_pieces

_NAMED = 3  # the most faults or workers that one sentence names
_VERBS = {
    "kill": "was killed",
    "freeze": "froze",
    "disconnect": "was disconnected",
    "partition": "was cut off by a partition",
    AWAY: "left",
}


class Story(NamedTuple):
    tone: Literal["good", "unfinished", "bad"]
    headline: str
    sentences: list[str]


def story_of(run: Series) -> Story:
    story = _ending(run)
    return story._replace(sentences=[*story.sentences, *_result(run), *_accidents(run)])


def _ending(run: Series) -> Story:
    summary = run.summary
    status = summary.status
    done = _progress(run)
    why = [_sentence(f"Reason: {summary.reason}")] if summary.reason else []
    resume = "" if summary.simulated else " Continue it with --resume."
    unfinished = f"The model is only trained that far.{resume}"
    if run.halted_by:
        causes = [f"{s.where} {_VERBS[s.kind]} at {seconds(s.start)}" for s in run.halted_by]
        waited = f"No round ended in the last {seconds(run.end - run.last)}."
        ended = f"The run {'is still waiting' if status == 'running' else status} after {done}."
        headline = f"Halted by a fault: {_some(causes)}, and did not come back."
        return Story("bad", headline, [waited, ended, *why, unfinished])
    if status == "diverged":
        meaning = "Its model is of no use, and its times are those of a broken run."
        return Story("bad", f"Diverged after {done}.", [*why, meaning])
    if status == "finished" and run.has_blown_up:
        meaning = "The run reached its end, but its model is of no use. Lower step_size."
        return Story("bad", f"Diverged: the loss blew up in {done}.", [meaning])
    if status == "finished":
        return Story("good", f"Finished {done} in {seconds(run.last)}.", why)
    if status == "running":
        meaning = "Either it is still going, or its server died before it could say how it ended."
        return Story("unfinished", f"Not ended, after {done}.", [meaning])
    headline = f"{status.capitalize()} after {done}."
    return Story("unfinished" if status == "stopped" else "bad", headline, [*why, unfinished])


def _progress(run: Series) -> str:
    rounds = _counted(len(run.time), "step" if run.is_script else "round")
    if run.epochs is None or not run.experiment.epochs:
        return rounds
    if run.epochs >= run.experiment.epochs:
        return f"{_counted(run.experiment.epochs, 'epoch')} ({rounds})"
    return f"{run.epochs:.3g} of {_counted(run.experiment.epochs, 'epoch')} ({rounds})"


def _result(run: Series) -> list[str]:
    summary = run.summary
    said = []
    if metrics := describe_metrics(summary.metrics, summary.train_loss):
        said.append(f"{'In the last step' if run.is_script else 'At the end'}: {metrics}.")
    if summary.best and (table := run.experiment.best):
        said.append(
            f"The best model is that of round {summary.best.round:,}, with {table.metric} "
            f"{summary.best.value:.4g}. It is in {files.BEST}."
        )
    if run.is_script:
        try:
            said.append(f"Each of its {check_pieces(run.run):,} pieces was used exactly once.")
        except RunError as error:
            said.append(_sentence(f"Its record does not verify: {error}"))
        said.append("The script's own outputs have its model and its metrics.")
    return said


def _accidents(run: Series) -> list[str]:
    events = run.run.events
    dropped = {event.worker: event for event in events if event.event == "dropped"}
    said = [
        _sentence(
            f"Worker {worker} was dropped at {seconds(event.time)}: {_last_line(event.reason)}"
        )
        for worker, event in [*dropped.items()][:_NAMED]
    ]
    if len(dropped) > _NAMED:
        said.append(f"{_counted(len(dropped), 'worker')} were dropped in all.")
    if run.faults and not run.halted_by:
        said.append(f"It met {_counted(len(run.faults), 'fault')}, listed below.")
    if (resumes := [event for event in events if event.event == "resume"]) and not run.is_script:
        rounds = _some([f"{event.round or 0:,}" for event in resumes])
        said.append(
            f"Its server went back to its checkpoint at round {rounds}, and did the rest again."
        )
    return said


def _counted(number: float, noun: str) -> str:
    return f"{number:,.10g} {noun}{'' if number == 1 else 's'}"


def _some(items: list[str]) -> str:
    more = [f"{len(items) - _NAMED:,} more"] if items[_NAMED:] else []
    return ", ".join([*items[:_NAMED], *more])


def _last_line(text: str | None) -> str:
    return (text or "").strip().rpartition("\n")[2][:300]


def _sentence(text: str) -> str:
    return text if text.endswith(".") else f"{text}."
