"""What the layers for Hugging Face and Lightning have in common.

A library's loop hands over one batch at a time. A layer *holds* the batches of a step, and has
them computed together when the last one comes, or as soon as anything needs their results. Each
batch goes with the trainer's counters as they stood at its turn, and is computed by the library's
own training step. What that step logs and returns comes back, and is replayed in order.
"""

import logging
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from rennala_core.errors import InputError
from rennala_core.loop import audit
from rennala_core.loop.calls import Call, Recorder
from rennala_core.loop.handover import Sharing
from rennala_core.loop.libraries import counters, independence
from rennala_core.loop.nests import agree, copy_of
from rennala_core.loop.passes import Finished, Passes, StepInputs, Steps
from rennala_core.loop.pieces import Piece, pieces_of
from rennala_core.loop.state import LARGE, ScriptState, Signed, changed_names
from rennala_core.loop.variables import Variables
from rennala_core.problems.pytorch.nested import moved
from rennala_core.problems.pytorch.seeding import GeneratorStates

log = logging.getLogger("rennala")

_PARTS = 1 << 16  # positions that each batch has for its pieces
_CHECK_EVERY = 256  # steps, once the gaps between powers of two are longer


class Batch(NamedTuple):
    """A piece of a library's step."""

    number: int  # among the batches that are held
    data: Any
    arguments: dict[str, Any]  # of the library's training step
    fraction: float  # of the loader's batch, which `--micro-batch` may have cut
    device: str  # the type of the script's device
    counters: counters.Counters
    earlier: dict[str, Any]  # variables that hooks have changed since, as they were at its turn
    generators: GeneratorStates | None  # the loop's own, if the step has no other piece


class Report(NamedTuple):
    """What the script's process must know of one pass."""

    number: int
    loss: Tensor | None  # None if the training step has skipped the batch
    extras: dict[str, Any]  # its other outputs
    calls: list[Call]
    counters: counters.Counters  # those that it has changed
    generators: GeneratorStates | None


class Outline(NamedTuple):
    """What a run with local steps must know of the trainer."""

    module: nn.Module
    loader: Any
    steps: float  # in all. It is infinite if nothing limits them
    counts_epochs: bool  # rather than steps
    clip: float | None


class Beginning(NamedTuple):
    """The trainer as training begins, which is how a worker that takes local steps knows it."""

    variables: dict[str, Signed]
    counters: counters.Counters
    schedulers: list[Any]


@dataclass
class Held:
    """A batch of the script's loop. It has its reports once it has been computed."""

    piece: Piece
    variables: dict[str, Signed] = field(default_factory=dict)  # at its turn
    sample: audit.Sample | None = None  # likewise, now and then
    reports: list[Report] = field(default_factory=list)

    @property
    def loss(self) -> Tensor | None:
        losses = [each.loss for each in self.reports if each.loss is not None]
        return sum(losses[1:], start=losses[0]) if losses else None


class Layer(Passes, ABC):
    """The passes of one trainer. Make it at the call to train, before any checkpoint is loaded.

    A subclass sets `hooks` to the user's functions that the loop calls between two batches.
    """

    def __init__(self, sharing: Sharing) -> None:
        super().__init__(nn.ModuleDict(), self._take_pass)
        self.name = "the training step"
        self.sharing = sharing
        self.hooks: list[Any] = []
        self._gather_networks()
        self._state = ScriptState(self)
        self._steps: Steps | None = None
        self._held: list[Held] = []
        self.step = 0  # of the optimizer, for which the last batch was held
        self.batches_in_step = 1
        self.beginning: Beginning | None = None
        self.is_catching_up = False  # with a run that it follows, whose older models are gone
        self._first_step = 0  # of this launch
        self._is_in_pass = False
        self._hooks_need_results = False
        self._checked_counters: set[tuple[str, str]] = set()

    @abstractmethod
    def networks(self) -> Mapping[str, nn.Module]:
        """Returns every network that the training step may use, by a name of its own."""

    @abstractmethod
    def optimizers(self) -> list[Any]: ...

    @abstractmethod
    def schedulers(self) -> list[Any]: ...

    @property
    @abstractmethod
    def epoch(self) -> int: ...

    @abstractmethod
    def outline(self) -> Outline:
        """Raises InputError for whatever workers that take local steps could not honour."""

    @abstractmethod
    def variables(self) -> Variables: ...

    @abstractmethod
    def places(self) -> counters.Places:
        """Returns the dicts that hold the trainer's counters."""

    @abstractmethod
    def recording(self, recorder: Recorder) -> AbstractContextManager[object]:
        """Replaces what only the script's process may call, during a pass."""

    @abstractmethod
    def compute(self, batch: Batch) -> tuple[Tensor | None, dict[str, Any]]:
        """Runs the library's step forward and backward. Returns its loss and other outputs."""

    @abstractmethod
    def replay(self, held: list[Held]) -> None:
        """Does in the script's process what the library would have done after each batch."""

    @property
    def is_checked_step(self) -> bool:
        """Whether to check the script's hooks now. A resumed run begins its checks afresh."""
        since = self.step - self._first_step
        return since.bit_count() <= 1 or since % _CHECK_EVERY == 0

    def note_beginning(self) -> None:
        """Call this after the hooks for the start of training, and before those of an epoch."""
        if self.sharing.follows and not self.beginning:
            self._gather_networks()
            variables = {
                name: each._replace(value=copy_of(each.value, LARGE))
                for name, each in self._state.read(module_tensors=False).items()
                if each.is_sent
            }
            self.beginning = Beginning(variables, counters.read(self.places()), self.schedulers())

    def start(self, step: int) -> None:
        """Hands the trainer over at its first batch."""
        if self._steps is None:
            self.step = self._first_step = step
            self._gather_networks()
            self._steps = self.sharing.start(self._state)

    def hold(self, data: Any, arguments: dict[str, Any], step: int, position: int, of: int) -> Held:
        """Takes the batch at `position` among the `of` batches of an optimizer's `step`."""
        self.start(step)
        self.step = step
        self.batches_in_step = of
        is_alone = of == 1 and not self.sharing.micro_batch
        batch = Batch(
            number=len(self._held),
            data=data,
            arguments=arguments,
            fraction=1.0,
            device=self.device.type,
            counters=counters.read(self.places()),
            earlier={},
            generators=GeneratorStates.now(self.device) if is_alone else None,
        )
        held = Held(Piece(position * _PARTS, batch, 1.0))
        if self.hooks and not self.sharing.follows:
            held.variables = self._state.read(module_tensors=False)
            if self.is_checked_step and not self._held:
                self._sample_at_its_turn(held)
        self._held.append(held)
        return held

    def flush(self) -> None:
        """Computes the batches that are held, and adds their gradient to `.grad`."""
        if self._is_in_pass or not self._held or self._steps is None:
            return
        held, self._held = self._held, []
        if len(held) > 1 and self.is_checked_step:
            self._refuse_uses_of_the_gradient(held)
        if self.hooks and not self.sharing.follows:
            self._restore_turns(held)
        pieces = [each.piece for each in held]
        if rows := self.sharing.micro_batch:
            parts = [enumerate(self.cut(piece, rows)) for piece in pieces]
            pieces = [p._replace(position=p.position + n) for each in parts for n, p in each]
        for report in self._steps(pieces, self._inputs(len(pieces))).reports:
            held[report.number].reports.append(report)
            if report.counters:
                counters.write(self.places(), report.counters)
            if report.generators:
                report.generators.restore(self.device)
        self._refuse_counting(held)
        self.replay(held)

    def flush_for_hooks(self) -> None:
        """Computes the held batch at once if the hooks that come next read what it writes."""
        if self._hooks_need_results or self.sharing.follows:
            self.flush()

    def cut(self, piece: Piece, rows: int) -> list[Piece]:
        batch: Batch = piece.batch
        parts = pieces_of([batch.data], rows)
        if len(parts) > 1:
            batch = batch._replace(generators=None)
        return [
            piece._replace(batch=batch._replace(data=p.batch, fraction=batch.fraction * p.weight))
            for p in parts
        ]

    def _take_pass(self, batch: Batch) -> Finished:
        device, recorder = self.device, Recorder(self.module)
        if batch.device != device.type:
            data, arguments = moved((batch.data, batch.arguments), device)
            batch = batch._replace(data=data, arguments=arguments)
        if batch.generators:
            batch.generators.restore(device)
        with (
            self._in_pass(batch.earlier),
            counters.set_to(self.places(), batch.counters) as changes,
            self.recording(recorder),
        ):
            loss, extras = self.compute(batch)
        generators = batch.generators and GeneratorStates.now(device)
        extras = recorder.sendable(extras) if self.hooks else {}
        report = Report(batch.number, loss, extras, recorder.calls, changes, generators)
        return Finished(torch.zeros((), device=device) if loss is None else loss, report)

    @contextmanager
    def _in_pass(self, earlier: dict[str, Any]) -> Iterator[None]:
        now = self._state.values_of(earlier)
        self._state.write(earlier)
        self._is_in_pass = True
        try:
            yield
        finally:
            self._is_in_pass = False
            self._state.write(now)

    def _inputs(self, pieces: int) -> StepInputs:
        return self.inputs(hash((torch.initial_seed(), self.step)), pieces, {}, None)

    def _gather_networks(self) -> None:
        """Puts the networks in `module`, and beside them any other parameter that is trained."""
        assert isinstance(self.module, nn.ModuleDict)
        self.module.clear()
        self.module.update(dict(self.networks()))
        known = set(self.module.parameters())
        groups = (group for each in self.optimizers() for group in each.param_groups)
        others = [each for group in groups for each in group["params"] if each not in known]
        self.module["others"] = nn.ParameterList(others)

    # The user's hooks run between a batch's turn and its pass, and may change what it reads.

    def _sample_at_its_turn(self, held: Held) -> None:
        held.sample, written = audit.check_loss(self._state, held.piece, self._inputs(1))
        roots = {f"hook {number}": hook for number, hook in enumerate(self.hooks)}
        reach = Variables(self.module, roots, methods=())
        if independence.may_read(reach, written) and not self._hooks_need_results:
            self._hooks_need_results = True
            log.warning(
                "warning: %s may read what a batch leaves behind, so each batch is computed by "
                "itself, and workers cannot share a step",
                self._names_of_hooks(),
            )

    def _names_of_hooks(self) -> str:
        return ", ".join(getattr(hook, "__qualname__", "a hook") for hook in self.hooks)

    def _restore_turns(self, held: list[Held]) -> None:
        """Has each batch see the attributes of its turn. A change in place cannot be undone."""
        now = self._state.read(module_tensors=False)
        for each in held:
            then = {name: each.variables[name].value for name in changed_names(now, each.variables)}
            earlier = {
                name: value
                for name, value in then.items()
                if name in now
                and value is not now[name].value
                and not isinstance(value, list | dict)
            }
            each.piece = each.piece._replace(batch=each.piece.batch._replace(earlier=earlier))
        if expected := held[0].sample:
            found = audit.take_sample(self._state, held[0].piece, self._inputs(1))
            if not agree(found.loss, expected.loss, 1e-5):
                raise refusal(
                    f"what {self._names_of_hooks()} changes between the batches of one step",
                    "those are computed side by side. Make the change only as the optimizer steps",
                )

    def _refuse_uses_of_the_gradient(self, held: list[Held]) -> None:
        why = "each worker has only its own batches' gradient. Give --set method.batch_size=1"
        for name, parameter in self.module.named_parameters():
            if parameter._post_accumulate_grad_hooks:
                raise refusal(f"the hook that waits for the gradient of {name}", why)
        pieces = [each.piece for each in held[-2:]]
        if "grad" in self.variables().names_used and independence.depends_on_gradient(
            self._state, pieces, self._inputs(len(pieces))
        ):
            raise refusal("a training step that uses `.grad`", why)

    def _refuse_counting(self, held: list[Held]) -> None:
        """Checks each counter once, when several passes of a step are first seen to change it."""
        reports = (each.reports[0] for each in held)
        changed = Counter(
            (name, key) for r in reports for name in r.counters for key in r.counters[name]
        )
        if new := {each for each, times in changed.items() if times > 1} - self._checked_counters:
            self._checked_counters |= new
            first = next(each for each in held if each.reports[0].counters)
            changes = first.reports[0].counters
            if independence.changes_counters_again(
                self._state, first.piece, changes, self._inputs(1)
            ):
                raise refusal(
                    f"a training step that advances `{min(new)[1]}`, as a scheduler's step() does",
                    "a step's batches are computed side by side. Do that in a callback",
                )


def refusal(what: str, why: str) -> InputError:
    return InputError(f"`rennala launch` cannot honour {what}: {why}")


def overridden(owner: object, base: type, names: Iterable[str]) -> list[str]:
    """Returns, as `Class.method`, those of `base`'s named methods that `owner` overrides."""
    return [
        f"{type(owner).__name__}.{name}"
        for name in names
        if name in vars(owner) or getattr(type(owner), name, None) is not getattr(base, name, None)
    ]


def check_version(library: str, version: str, oldest: tuple[int, int]) -> None:
    """The layers replace private methods, so they take only one major version."""
    major, minor = map(int, version.split(".")[:2])
    if major != oldest[0] or minor < oldest[1]:
        raise InputError(
            f"`rennala launch` works with {library} {oldest[0]}.{oldest[1]} and any later "
            f"{oldest[0]}.x, and this is {version}; install one of those"
        )
