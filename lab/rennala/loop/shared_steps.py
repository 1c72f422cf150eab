"""Takes the steps of a script's loop with the help of workers.

For each step it deals the pieces, sends the workers their shares, and computes its own. It then
waits for the other sums, has an overdue share computed again, and adds everything to `.grad`.
"""

import math
import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from rennala.loop.auditor import Auditor
from rennala.loop.crew import Crew, Helper, Job, Outcome
from rennala.loop.step_record import DoneShare, StepRecord
from rennala_core.errors import RunError
from rennala_core.loop import audit, flat
from rennala_core.loop.calls import Call, Recorder
from rennala_core.loop.dealing import Deal, Estimate, Share, Speed, length_of, split
from rennala_core.loop.messages import Order
from rennala_core.loop.nests import copy_of
from rennala_core.loop.norms import RunningStatistics
from rennala_core.loop.outputs import recorded_outputs, repeat_outputs
from rennala_core.loop.passes import (
    Accumulation,
    ShareSum,
    StepInputs,
    StepResult,
    add_to_grad,
    step_here,
)
from rennala_core.loop.pieces import Piece
from rennala_core.loop.side_effects import SideEffects
from rennala_core.loop.state import ScriptState, Signed
from rennala_core.loop.trials import Snapshot, quietly, try_piece
from rennala_core.loop.variables import users_hooks
from rennala_core.problems.pytorch.devices import using_threads
from rennala_core.problems.pytorch.nested import cloned, moved
from rennala_proto.parcels import Flat, FlatMemory

_OWN = -1  # stands for this process in a deal, where it sorts first. In the record it is worker 0
_WORTH_IT = 0.95  # a step is shared only if it should then take less than this fraction of its time
_FIRST_AUDITS = 2  # of a worker's jobs
_FIRST_PROBES = 3  # jobs that only measure a worker, before they become rare
_RARELY = 100  # probes are this many times their cost apart, so they take about 1% of the time
_POLL = 0.2  # seconds, at most, between two looks at whether the run can go on


class Stalled(RunError):
    """No worker has delivered for `stall_timeout`, and the script's process does not compute."""


class Role(NamedTuple):
    """What the experiment asks of the script's process."""

    computes: bool  # as worker 0
    waits_for: int  # other workers, before the first step
    may_have_helpers: bool
    stall_timeout: float


class _Delivered(NamedTuple):
    total: ShareSum
    statistics: list[Tensor]  # of the batch norms, after the share
    written: dict[str, Any]  # the variables that the loss is known to write, after the share
    newly_written: Collection[str]
    outputs: list[Call]
    seconds: float


@dataclass
class _Step:
    number: int
    pieces: list[Piece]
    inputs: StepInputs
    began: float = 0.0
    own_seconds: float = 0.0  # that this process has spent on the pieces
    speeds: dict[int, Speed] = field(default_factory=dict)
    deal: Deal | None = None
    point: Flat | None = None  # made for the first job, as are `state` and `given`
    state: dict[str, Signed] = field(default_factory=dict)
    given: dict[str, Any] = field(default_factory=dict)
    delivered: dict[Share, _Delivered] = field(default_factory=dict)


class SharedSteps:
    """The `Steps` of a script under `rennala launch`."""

    def __init__(self, state: ScriptState, crew: Crew, record: StepRecord, role: Role) -> None:
        self.alone = Estimate()  # this process's seconds for a piece, when it takes a step alone
        self._beside_others = Estimate()  # the same, when workers may be using its cores
        self._sending = Estimate()  # its seconds to send a step's jobs
        self._merging = Estimate()  # and to add their sums
        self._passes = state.passes
        self._state = state
        self._crew = crew
        self._record = record
        self._role = role
        self._memory = FlatMemory()
        self._calls = 0
        self._effects = SideEffects(state)
        self._auditor = Auditor(state, self._effects)

    def __call__(self, pieces: list[Piece], inputs: StepInputs) -> StepResult:
        self._calls += 1
        step = _Step(self._calls, pieces, inputs)
        self._auditor.begin_step(step.number, pieces, inputs)
        if self._crew.epoch is None:
            self._begin(step)
        elif self._auditor.is_due and self._crew.helpers:
            self._auditor.rehearse()
        self._hear(step, timeout=0.0)
        if not self._role.computes:
            self._wait_for_an_idle_worker(step)
        step.began = time.monotonic()
        idle = self._crew.idle(step.number)
        counts = self._choose(step, idle)
        probed = [
            each for each in idle if each.rank not in counts and self._needs_probe(each, step)
        ]
        if counts.keys() == {_OWN}:
            result = self._step_alone(step, probed)
            shares = [DoneShare(0, range(len(pieces)), step.own_seconds)]
        else:
            result, shares = self._step_together(step, counts, probed)
        assert self._crew.epoch is not None
        self._record.add(time.monotonic() - self._crew.epoch, shares, step.own_seconds, result.loss)
        if self._crew.server:
            self._record.report_if_due(self._crew.server)
        return result

    # Before a step

    def _begin(self, step: _Step) -> None:
        """Refuses what no worker could do, and waits for the workers that the experiment needs."""
        if self._role.may_have_helpers:
            self._auditor.check_script()
        while len(self._crew.helpers) < self._role.waits_for:
            self._hear(step, _POLL)
        self._crew.start_clock()

    def _wait_for_an_idle_worker(self, step: _Step) -> None:
        since = time.monotonic()
        while not self._crew.idle(step.number):
            self._check_progress(since)
            self._hear(step, _POLL)

    def _choose(self, step: _Step, idle: list[Helper]) -> dict[int, int]:
        """Returns how many pieces each worker gets, and notes the speeds that this is based on."""
        pieces = len(step.pieces)
        if not self._role.computes:  # so a worker that has not been measured must serve too
            guess = Speed(self._auditor.sample_seconds)
            step.speeds = {each.rank: each.speed if each.answers else guess for each in idle}
            return split(pieces, step.speeds)
        step.speeds = {each.rank: each.speed for each in idle if each.answers}
        if not (step.speeds and self.alone):
            return {_OWN: pieces}
        per_piece = (self._beside_others or self.alone).value
        step.speeds[_OWN] = Speed(per_piece, self._sending.value)
        counts = split(pieces, step.speeds)
        together = length_of(counts, step.speeds) + self._merging.value
        if together < _WORTH_IT * pieces * min(self.alone.value, per_piece):
            return counts
        self._beside_others.forget_oldest()  # or one bad spell would end the sharing for good
        return {_OWN: pieces}

    def _needs_probe(self, helper: Helper, step: _Step) -> bool:
        """Whether to measure a worker that has no share, by a job whose sum is not used."""
        pause = _RARELY * self._sending.value + _RARELY / 5 * helper.speed.seconds_for(1)
        return helper.answers < _FIRST_PROBES or step.began > helper.answered_at + pause

    # The step

    def _step_alone(self, step: _Step, probed: list[Helper]) -> StepResult:
        self._send_all(step, [(each, None) for each in probed])
        began = time.monotonic()
        result = step_here(self._passes, step.pieces, step.inputs)
        if self._crew.helpers or not self.alone:
            result.loss.item()  # waits for the device, so that the time is true
            self.alone.add((time.monotonic() - began) / len(step.pieces))
        step.own_seconds = time.monotonic() - began
        return result

    def _step_together(
        self, step: _Step, counts: dict[int, int], probed: list[Helper]
    ) -> tuple[StepResult, list[DoneShare]]:
        deal = step.deal = Deal(counts)
        shares = dict(zip(counts, deal.shares, strict=True))
        own = shares.pop(_OWN, None)
        dealt = [(self._crew.helpers[rank], share) for rank, share in shares.items()]
        self._send_all(step, [*dealt, *((each, None) for each in probed)])
        if own:
            began = time.monotonic()
            with self._leaving_cores_to([helper for helper, _ in dealt]):
                self._compute_here(step, own)
            self._beside_others.add((time.monotonic() - began) / len(own.pieces))
        self._collect(step, deal)
        began = time.monotonic()
        result = self._merge(step, deal)
        self._merging.add(time.monotonic() - began)
        return result, [
            DoneShare(max(share.done_by or 0, 0), share.pieces, step.delivered[share].seconds)
            for share in deal.shares
        ]

    def _collect(self, step: _Step, deal: Deal) -> None:
        """Waits until every share is delivered, and has overdue shares computed again."""
        since = time.monotonic()
        self._hear(step, timeout=0.0)
        while not deal.is_complete:
            now = time.monotonic()
            idle = {each.rank: each for each in self._crew.idle(step.number)}
            speeds = {
                rank: each.speed
                for rank, each in idle.items()
                if each.answers or not self._role.computes
            }
            if self._role.computes:
                speeds[_OWN] = Speed(self.alone.value)
            if attempt := deal.second_attempt(speeds, now):
                share, worker = attempt
                if worker == _OWN:
                    self._compute_here(step, share, may_be_overtaken=True)
                else:
                    self._send_all(step, [(idle[worker], share)], is_second_attempt=True)
                continue
            self._check_progress(max(since, deal.next_overdue))
            wait = deal.next_overdue - now if speeds else math.inf
            self._hear(step, min(wait, _POLL))

    def _compute_here(self, step: _Step, share: Share, *, may_be_overtaken: bool = False) -> None:
        """Computes a share in this process, and leaves the variables as a worker would."""
        assert step.deal is not None
        began = time.monotonic()
        written = set(self._effects.names)
        snapshot = Snapshot(self._state, written, module_tensors=False)
        self._state.write(copy_of(step.given))
        sinks, outputs = snapshot.variables.sinks, Recorder(self._passes.module)
        with Accumulation(self._passes, step.inputs) as accumulation:
            for position in share.pieces:
                with recorded_outputs(sinks, outputs):
                    accumulation.add(_own_copy(step.pieces[position]))
                if may_be_overtaken:
                    self._hear(step, timeout=0.0)
                if share.done_by is not None:
                    break
            total = accumulation.result()
        total.loss.item()  # waits for the device
        statistics = RunningStatistics(self._passes.module).copy()
        values = copy_of(self._state.values_of(written))
        newly_written = snapshot.restore()
        seconds = time.monotonic() - began
        step.own_seconds += seconds if self._role.computes else 0.0
        if self._role.computes and step.deal.delivered(share, _OWN):
            step.delivered[share] = _Delivered(
                total, statistics, values, newly_written, outputs.calls, seconds
            )

    def _merge(self, step: _Step, deal: Deal) -> StepResult:
        """Leaves the script as if one process had computed the shares in their order."""
        delivered = [step.delivered[share] for share in deal.shares]
        statistics = RunningStatistics(self._passes.module)
        start = statistics.copy()
        is_new = self._auditor.newly_written or any(each.newly_written for each in delivered)
        if is_new or not self._effects.merge(step.given, [each.written for each in delivered]):
            self._learn_side_effects(step, deal)
            statistics.restore(start)
        for each in delivered:
            statistics.chain(start, each.statistics)
            repeat_outputs(each.outputs, self._passes)
        sums = [each.total for each in delivered]
        return add_to_grad(self._passes, sums, first_is_own=deal.shares[0].done_by == _OWN)

    def _learn_side_effects(self, step: _Step, deal: Deal) -> None:
        """Rehearses the step, and then repeats it here for the sake of what it writes."""
        shares = [[step.pieces[position] for position in each.pieces] for each in deal.shares]
        self._effects.rehearse(shares, step.inputs)
        with quietly(self._passes, self._passes.variables()):
            for piece in step.pieces:
                try_piece(self._passes, piece, step.inputs)
        # A worker may write what this process has written already, such as a cache.
        self._effects.names.update(*(each.newly_written for each in step.delivered.values()))

    @contextmanager
    def _leaving_cores_to(self, helpers: list[Helper]) -> Iterator[None]:
        """Gives up a thread for each worker that computes on this host's CPU."""
        threads = torch.get_num_threads()
        beside = sum(each.shares_memory and each.device == "cpu" for each in helpers)
        if threads == 1 or not beside or self._passes.device.type != "cpu":
            yield
        else:
            with using_threads(max(1, threads - beside)):
                yield

    # Jobs

    def _send_all(
        self,
        step: _Step,
        work: list[tuple[Helper, Share | None]],
        *,
        is_second_attempt: bool = False,
    ) -> None:
        """Sends each worker its share, or a probe for None. Then samples for their audits."""
        if not work:
            return
        began = time.monotonic()
        jobs = [
            self._send(step, *each, began, is_second_attempt=is_second_attempt) for each in work
        ]
        if not is_second_attempt:
            self._sending.add(time.monotonic() - began)
        for job, order in jobs:
            if order.audited:
                job.expected = self._auditor.sample(in_eval_mode=order.in_eval_mode)
                job.tolerance = audit.tolerance_for(self._passes, step.inputs, job.helper.device)

    def _send(
        self,
        step: _Step,
        helper: Helper,
        share: Share | None,
        began: float,
        *,
        is_second_attempt: bool,
    ) -> tuple[Job, Order]:
        assert helper.copy is not None
        if step.point is None:
            tensors = self._state.always_sent()
            shared = any(each.shares_memory for each in self._crew.helpers.values())
            step.point = self._memory.allocate(flat.size_of(tensors), shared=shared)
            flat.write(tensors, step.point.data)
            step.state = self._state.read(skip=self._effects.names)
            step.given = self._effects.given()
        is_audited = helper.answers < _FIRST_AUDITS or (self._auditor.is_due and share is not None)
        order = Order(
            step=step.number,
            inputs=step.inputs,
            pieces=[step.pieces[each] for each in share.pieces] if share else step.pieces[:1],
            requires_grad=[each.requires_grad for each in self._passes.module.parameters()],
            hooks=list(users_hooks(self._passes.module)),
            changes=helper.copy.changes_for_job(step.state),
            written=sorted(self._effects.names),
            given=step.given,
            audited=step.pieces[0] if is_audited else None,
            in_eval_mode=helper.cuts_pieces or helper.device != self._passes.device.type,
        )
        job = Job(
            helper=helper,
            began=began,
            step=step.number,
            pieces=len(order.pieces),
            share=share,
            is_second_attempt=is_second_attempt,
        )
        self._crew.send(job, order, step.point)
        if share and step.deal:
            speed = helper.speed if helper.answers else Speed(self._auditor.sample_seconds)
            expected = speed.seconds_for(job.pieces + is_audited)
            step.deal.begin(share, helper.rank, expected, began)
        return job, order

    def _hear(self, step: _Step, timeout: float) -> None:
        for outcome in self._crew.outcomes(timeout):
            self._auditor.compare(outcome)
            share = outcome.job.share
            if share and step.deal and outcome.job.step == step.number:
                self._take(step, step.deal, share, outcome)
        if self._crew.stopped:
            raise KeyboardInterrupt(self._crew.stopped)

    def _take(self, step: _Step, deal: Deal, share: Share, outcome: Outcome) -> None:
        rank, answer = outcome.job.helper.rank, outcome.answer
        if answer is None or outcome.flat is None:
            deal.lost(share, rank)
            if outcome.error and not self._role.computes:
                self._compute_here(step, share)  # if the fault is the script's, it is raised here
        elif deal.delivered(share, rank):
            trained = self._passes.trained
            statistics = RunningStatistics(self._passes.module).tensors
            tensors = flat.read(outcome.flat, [*(trained[n] for n in answer.dense), *statistics])
            found = dict(zip(answer.dense, tensors, strict=False)) | answer.sparse
            gradients = [
                found[n].to(each.device) if n in found else None for n, each in enumerate(trained)
            ]
            loss = answer.loss.to(self._passes.device)
            total = ShareSum(gradients, loss, answer.total_count, answer.divisor, answer.reports)
            written = answer.written
            if outcome.job.helper.device != self._passes.device.type:
                written = moved(written, self._passes.device)
            step.delivered[share] = _Delivered(
                total,
                tensors[len(answer.dense) :],
                written,
                answer.newly_written,
                answer.outputs,
                outcome.seconds,
            )

    def _check_progress(self, since: float) -> None:
        """Raises if this process only waits, and no worker will deliver."""
        if self._role.computes:
            return
        helpers = list(self._crew.helpers.values())
        if len(helpers) >= max(1, self._role.waits_for) and all(each.refusal for each in helpers):
            raise RunError(f"no worker can compute. One was refused because {helpers[0].refusal}")
        if time.monotonic() - since > self._role.stall_timeout:
            raise Stalled(
                f"step {self._calls:,} did not end in {self._role.stall_timeout:g} s, with "
                f"{len(helpers)} workers connected; if it can take so long, raise stall_timeout"
            )


def _own_copy(piece: Piece) -> Piece:
    """A loss may change its batch in place, and the piece may yet be sent to a worker."""
    return piece._replace(batch=cloned(piece.batch))
