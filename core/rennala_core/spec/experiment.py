"""The top level of an experiment file, and the facts that follow from several of its keys."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, PrivateAttr, model_validator

from rennala_core import limits
from rennala_core.data.sources import AT_WORKERS
from rennala_core.methods.base import AnyMethod
from rennala_core.methods.traits import Traits
from rennala_core.spec.base import Duration, FilePath, NonNegative, Positive, Table, Whole, one_of
from rennala_core.spec.exchange import Exchange, resolve_exchange
from rennala_core.spec.faults import Chaos, Fault
from rennala_core.spec.links import Link, ServerLink
from rennala_core.spec.method import DEFAULT_FOR_SHARDS, MethodTable
from rennala_core.spec.powers import Constant, CostTable, PowerSpec
from rennala_core.spec.problems import LinearTable, ProblemSpec, RowsTable
from rennala_core.spec.update import LocalTable, UpdateTable

Rounds = Annotated[Whole, Field(ge=1, le=limits.ROUNDS)]
Workers = Annotated[Whole, Field(ge=1, le=limits.WORKERS)]


class WorkerGroup(Table):
    """One `[[workers]]` table: `count` workers with the same settings."""

    count: Workers = 1
    power: PowerSpec | None = None  # None leaves the workers unthrottled
    decay: Annotated[float, Field(ge=0, le=10)] = 0.0  # the j-th worker has power / j^decay
    cost: CostTable | None = None
    link: Link | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.decay and self.power is None:
            raise ValueError("decay divides the power, so give the group a power")
        if self.cost and self.power is None:
            raise ValueError("cost is work for the power to do, so give the group a power")
        return self


class TheoryTable(Table):
    """The `[theory]` table: a target accuracy, and the problem's constants for the theorems.

    `timing/theory.py` works out any missing constants, and derives the method's settings.
    """

    setting: Annotated[str, one_of("nonconvex", "convex", "smooth-convex")] = "nonconvex"
    epsilon: Positive = 0.01  # ε, the target accuracy
    variance: NonNegative | None = None  # σ², of one stochastic gradient
    smoothness: Positive | None = None  # L, the Lipschitz constant of the gradient
    gap: Positive | None = None  # Δ, by which the first loss exceeds the least
    lipschitz: Positive | None = None  # M, the Lipschitz constant of the loss
    radius: Positive | None = None  # R, the distance from the first point to a minimum
    # The names of the constants that are only estimates, and neither exact nor bounds.
    estimated: list[str] = Field(default_factory=list)


class BestTable(Table):
    """The `[best]` table: which metric chooses the best model, and when to stop early."""

    metric: str
    mode: Annotated[str, one_of("min", "max")] = "min"
    patience: Rounds | None = None


@dataclass(frozen=True)
class Source:
    """What an experiment was loaded from. A study starts from that, since it changes some keys.

    Two experiments are equal whatever their sources.
    """

    file: Path = field(default=Path("experiment"), compare=False)  # its paths start beside this
    document: str | Mapping[str, Any] | None = field(default=None, compare=False)  # or its text
    overrides: Mapping[str, Any] = field(default_factory=dict, compare=False)


class Experiment(Table):
    """An experiment file, checked, with its defaults filled in. `rennala.load` makes one."""

    seed: Annotated[Whole, Field(ge=0, lt=2**32)] = 0
    rounds: Rounds = 200
    epochs: Annotated[float, Field(gt=0, le=limits.ROUNDS)] | None = None
    best: BestTable | None = None
    max_time: Duration | None = None
    target_loss: float | None = None
    target_hold: Annotated[Whole, Field(ge=0)] | None = None
    min_workers: Workers | None = None
    max_workers: Workers | None = None
    stall_timeout: Duration = 300.0
    checkpoint_every: Duration = 1.0
    evaluate_every: Rounds | None = None
    init_from: FilePath | None = None
    tensorboard: bool = False
    shared_memory: bool = True
    adapt: bool | None = None

    problem: ProblemSpec = Field(default_factory=LinearTable)
    method: MethodTable = Field(default_factory=MethodTable)
    local: LocalTable | None = None
    theory: TheoryTable | None = None
    workers: list[WorkerGroup] = Field(
        default_factory=lambda: [WorkerGroup(count=4, power=Constant(value=200.0), decay=0.5)],
        min_length=1,
    )
    server_link: ServerLink | None = None
    faults: list[Fault] = Field(default_factory=list)
    chaos: Chaos | None = None

    _source: Source = PrivateAttr(default_factory=Source)

    @property
    def source(self) -> Source:
        return self._source

    def loaded_from(self, source: Source) -> Self:
        self._source = source
        return self

    @model_validator(mode="before")
    @classmethod
    def _refuse_misplaced_keys(cls, table: Any) -> Any:
        """Points out a top-level key that belongs in one of the tables."""
        for home, owner in (
            ("method", MethodTable),
            ("problem", LinearTable),
            ("workers", WorkerGroup),
        ):
            for key in owner.model_fields.keys() & (table if isinstance(table, dict) else ()):
                raise ValueError(f"unknown key {key!r}; did you mean '{home}.{key}'?")
        return table

    @model_validator(mode="before")
    @classmethod
    def _take_the_whole_pseudo_gradient(cls, table: Any) -> Any:
        """Makes the server's step size default to 1 when the workers take local steps."""
        if (
            isinstance(table, dict)
            and "local" in table
            and isinstance(table.get("method", {}), dict)
        ):
            return table | {"method": {"step_size": 1.0} | table.get("method", {})}
        return table

    @model_validator(mode="before")
    @classmethod
    def _take_malenia_for_shards(cls, table: Any) -> Any:
        """Makes the method default to Malenia when the workers hold different data."""
        match table:
            case {"problem": {"split": _} | {"data": "workers"}}:
                if isinstance(method := table.get("method", {}), dict):
                    return table | {"method": {"name": DEFAULT_FOR_SHARDS} | method}
        return table

    @model_validator(mode="after")
    def _check(self) -> Self:
        size = self.size
        _ = self.exchange  # resolving it refuses the keys that conflict
        if self.epochs:
            _check_epochs(self)
        if size > limits.WORKERS:
            raise ValueError(f"workers: the counts add up to {size:,}; at most {limits.WORKERS:,}")
        for key, value in (
            ("min_workers", self.min_workers),
            ("method.quorum", traits_of(self).quorum),
            ("chaos.together", self.chaos and self.chaos.together),
        ):
            if value and value > size:
                raise ValueError(f"{key}: {value} is more than the {size} workers; lower it")
        for index, fault in enumerate(self.faults):
            # Only numbered workers can be out of range. A fault on the server's link lists every
            # worker, so a size of 1 keeps that list short.
            if (last := max(fault.workers(size=1), default=0)) >= size:
                raise ValueError(
                    f"faults[{index}].worker: there is no worker {last}; "
                    f"they count from 0 to {size - 1}"
                )
        return self

    @cached_property
    def exchange(self) -> Exchange:
        """What the server and the workers exchange, given all of the keys together."""
        return resolve_exchange(
            self.method,
            self.local,
            adapt=bool(self.adapt),
            has_theory=self.theory is not None,
            workers=self.size,
            rounds=self.rounds,
        )

    def model_copy(self, *, update: Mapping[str, Any] | None = None, deep: bool = False) -> Self:
        """Returns a copy with some keys changed. The copy resolves its own exchange afresh."""
        copied = super().model_copy(update=update, deep=deep)
        vars(copied).pop("exchange", None)  # where `cached_property` keeps its value
        return copied

    @property
    def size(self) -> int:
        """The number of ranks, n. This includes the spare ranks that `max_workers` adds."""
        listed = self.listed
        has_spares = self.max_workers and not why_no_spares(self)
        return max(listed, self.max_workers or 0) if has_spares else listed

    @property
    def listed(self) -> int:
        """The number of workers that `[[workers]]` lists."""
        return sum(group.count for group in self.workers)

    @property
    def needed(self) -> int:
        """How many workers round 1 waits for."""
        return self.min_workers or self.listed


def keeps_data_at_workers(experiment: Experiment) -> bool:
    """Whether each worker brings its own data, which the server never sees."""
    return getattr(experiment.problem, "data", None) == AT_WORKERS


def why_no_spares(experiment: Experiment) -> str | None:
    """Returns why the run can have no more workers than it lists, or None if it can have more."""
    method = experiment.method
    problem = experiment.problem
    local = experiment.local
    if not method.traits(experiment.listed).allows_spare_workers:
        return f"{method.name} depends on their number"
    if local and local.overlap:
        return "local.overlap depends on their number"
    if getattr(problem, "split", None) or keeps_data_at_workers(experiment):
        return "each has a shard"
    if any(group.power for group in experiment.workers) or not has_free_network(experiment):
        return "the file gives them powers, links or faults"
    return None


def _check_epochs(experiment: Experiment) -> None:
    problem = experiment.problem
    if "rounds" in experiment.model_fields_set or experiment.theory:
        other = "[theory], which sets the rounds" if experiment.theory else "rounds"
        raise ValueError(f"epochs: takes the place of {other}; remove one of the two")
    if not isinstance(problem, RowsTable) or keeps_data_at_workers(experiment):
        raise ValueError(
            f"epochs: needs rows that the server knows, which this {problem.kind} problem lacks; "
            "set rounds instead"
        )


def update_tables(experiment: Experiment) -> dict[str, UpdateTable]:
    """Returns the tables that describe a step, by name: `[method]`, and then any `[local]`."""
    local = {"local": experiment.local} if experiment.local else {}
    return {"method": experiment.method, **local}


def replaced_table(experiment: Experiment) -> tuple[str, UpdateTable]:
    """Returns the name and the table whose update a factory's optimizer would replace.

    The table is `[local]` if the experiment has one, and otherwise `[method]`.
    """
    if experiment.local:
        return "local", experiment.local
    return "method", experiment.method


def split_of(experiment: Experiment) -> str | float | None:
    """Returns how the rows are split into shards, or None if they are not split."""
    problem = experiment.problem
    if not isinstance(problem, RowsTable):
        return None
    if problem.split is None and isinstance(problem, LinearTable):
        # A method that is meant for shards, such as Malenia, gets a built-in problem split for it.
        return "iid" if method_of(experiment).sharded else None
    return problem.split


def method_of(experiment: Experiment) -> AnyMethod:
    """Builds a new instance of the experiment's method."""
    return experiment.method.build(experiment.size)


def traits_of(experiment: Experiment) -> Traits:
    return experiment.method.traits(experiment.size)


def has_free_network(experiment: Experiment) -> bool:
    """Whether the experiment emulates no link and no fault."""
    linked = experiment.server_link or any(group.link for group in experiment.workers)
    return not (linked or experiment.faults or experiment.chaos)
