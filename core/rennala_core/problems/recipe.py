"""Defines `Recipe`, the description of the problem that a server sends to its workers."""

import json
from dataclasses import asdict, dataclass, field
from typing import Any

from rennala_core.data.profiles import Encoding
from rennala_core.data.sources import Reading
from rennala_core.problems.conventions import Conventions


@dataclass(frozen=True)
class Recipe:
    """The settings from which a worker builds its problem: `[problem]`, and facts about the run.

    The table's `data` and `factory` are left out, because a server must never tell a worker which
    file or code to load. Each kind of problem uses only some of the fields.
    """

    kind: str
    seed: int = 0
    workers: int = 1  # the number that the experiment lists, without spares

    samples: int = 1  # rows in one gradient's batch
    holdout: float = 0.0  # the fraction of the rows that is kept out of training
    split: str | float | None = None  # how rows are sharded: "iid", "label" or a Dirichlet's α
    args: dict[str, Any] = field(default_factory=dict)  # the user's own, for the factory
    code: str = ""  # a digest of the file of the server's factory
    # Under an algorithm, whose `work` it is: "default", a built-in's name, or a digest of its file.
    work: str = ""
    per_round: int = 1  # gradients in a typical round
    gradients: int = 0  # gradients that the whole run is expected to use
    has_epochs: bool = False
    is_replay: bool = False  # a stored run is being repeated, so the module checks must not stop it
    conventions: Conventions = Conventions()  # noqa: RUF009

    # For logistic regression and least squares.
    label: str | int | None = None
    ignore: list[str] = field(default_factory=list)
    decimal: str | None = None
    header: bool | None = None
    l2: float = 0.0
    encoding: Encoding | None = None

    # For the synthetic functions.
    dimension: int = 0
    noise: float = 0.0
    keep: float = 1.0  # the probability that a gradient reveals the next coordinate

    @property
    def has_factory(self) -> bool:
        return self.kind in ("python", "torch")

    @property
    def reading(self) -> Reading:
        """The settings for reading a data file."""
        return Reading(self.kind, self.label, self.ignore, self.decimal, self.header)

    def to_json(self) -> str:
        return json.dumps(asdict(self))

    @staticmethod
    def from_json(text: str) -> "Recipe":
        sent = json.loads(text)
        return Recipe(**sent | {"conventions": Conventions(*sent.get("conventions", ()))})
