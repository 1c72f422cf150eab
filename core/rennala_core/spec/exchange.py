"""What the server and the workers exchange, resolved once from the experiment's keys.

The keys `adapt`, `[local]`, `precision`, `bits` and `upload` affect each other. This module works
out what they mean together, and refuses the combinations that make no sense. Other code reads the
resulting `Exchange`, and not the keys.

Every worker imports this module. It therefore imports pydantic, which is slow to load, only when
the table of local steps is asked for.
"""

import json
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import TYPE_CHECKING

from rennala_core.methods.base import AnyMethod, Method

if TYPE_CHECKING:
    from rennala_core.spec.method import MethodTable
    from rennala_core.spec.update import LocalTable

LARGEST_SINGLE_UPLOAD = 128 << 10  # bytes; `upload = "auto"` sums the gradients of larger models
TOP_K = "top-k"  # the codec that `bits` selects. The key `precision` names the others

_FIRST_BITS = 1.0  # for each parameter, under `adapt`, until the links have been measured


@dataclass(frozen=True, kw_only=True)
class Exchange:
    """Who steps, what is sent in which encoding, and how the rounds are planned and counted.

    The server sends this to every worker as JSON, so no field may name a file or code.
    """

    rounds: int
    """The length of the run, over which step size schedules run.

    These are *nominal* rounds, as the experiment counts them. Under `adapt` a real round may hold
    the gradients of several.
    """

    local_json: str | None = None
    """The table by which workers take local steps, or None if they send gradients. See `local`."""

    update_at_workers: bool = False
    """Whether the workers run `[method]`'s update, and the server only adds their steps up."""

    overlap: bool = False
    """Whether workers keep stepping while tensors travel."""

    lateness: int = 0
    """For how many more rounds local steps may count after missing their own. 0 under overlap."""

    codec: str = "full"
    """How tensors are encoded: "full", "bfloat16", "int8" or `TOP_K`."""

    bits: float = 0.0
    """The bits for each parameter under `TOP_K`, and otherwise 0. A plan may change them."""

    upload: str = "auto"
    """Whether a worker sends "each" gradient or their "sum". With "auto" the sizes decide."""

    plans_adapt: bool = False
    """Whether the length and bits of each round are chosen from measured speeds and links."""

    nominal_batch_size: int | None = None
    """How many gradients count as one of `rounds`. None if progress is counted in real rounds."""

    @property
    def has_local_steps(self) -> bool:
        return self.local_json is not None

    @property
    def old_points_count(self) -> bool:
        """Whether steps from a round's point may still be used after that round has ended."""
        return self.overlap or self.lateness > 0

    @cached_property
    def local(self) -> "LocalTable | None":
        """The table by which workers take local steps, if they do."""
        if self.local_json is None:
            return None
        from rennala_core.spec.update import LocalTable

        return LocalTable.model_validate_json(self.local_json)

    def server_table(self, method: "MethodTable") -> "MethodTable":
        """Returns the table by which the server steps. It may name code, so it is not a field."""
        return method.without_update() if self.update_at_workers else method

    @property
    def counts_gradients(self) -> bool:
        """Whether progress is counted in gradients. The number of real rounds is then unknown."""
        return self.nominal_batch_size is not None

    def nominal_rounds(self, rounds: int, gradients: int) -> float:
        """Returns the progress after `rounds` real rounds that used `gradients` gradients."""
        if self.nominal_batch_size is None:
            return rounds
        return gradients / self.nominal_batch_size

    def uploads_sums(self, method: AnyMethod, model_bytes: int) -> bool:
        """Whether workers are told to send sums, and not single gradients."""
        if not isinstance(method, Method):
            return False
        if self.upload == "auto":
            return model_bytes > LARGEST_SINGLE_UPLOAD
        return self.upload == "sum"

    def may_sum_on_slow_links(self, method: AnyMethod) -> bool:
        """Whether a worker that sends single gradients may turn to sums when its link is full."""
        return self.upload == "auto" and isinstance(method, Method)

    def to_json(self) -> str:
        return json.dumps(asdict(self))

    @staticmethod
    def from_json(text: str) -> "Exchange":
        return Exchange(**json.loads(text))


def resolve_exchange(
    method: "MethodTable",
    local: "LocalTable | None",
    *,
    adapt: bool,
    has_theory: bool,
    workers: int,
    rounds: int,
) -> Exchange:
    """Works out the exchange from an experiment's keys. Raises ValueError if the keys conflict."""
    if adapt:
        _check_adapt(method, local, workers, has_theory=has_theory)
        return Exchange(
            rounds=rounds,
            local_json=json.dumps(method.update_keys() | {"overlap": True}),
            update_at_workers=True,
            overlap=True,
            codec=TOP_K,
            bits=_FIRST_BITS,
            upload="sum",
            plans_adapt=True,
            nominal_batch_size=method.batch_size,
        )
    if local is None:
        if method.bits:
            raise ValueError("method.bits: needs a [local] table; add one, or set adapt = true")
        return Exchange(rounds=rounds, codec=method.precision, upload=method.upload)
    _check_local_steps(method, local, workers, has_theory=has_theory)
    return Exchange(
        rounds=rounds,
        local_json=local.model_dump_json(exclude_none=True),
        overlap=bool(local.overlap),
        lateness=0 if local.overlap else local.late,
        codec=TOP_K if method.bits else method.precision,
        bits=method.bits or 0.0,
        upload="sum",
    )


def keys_replaced_by_adapt(
    method: "MethodTable", local: "LocalTable | None", *, has_theory: bool
) -> list[str]:
    """Returns the keys that are given and that `adapt` would refuse."""
    is_given = {
        "[local]": local is not None,
        "[theory]": has_theory,
        "method.precision": method.precision != "full",
        "method.bits": method.bits is not None,
    }
    return [key for key in is_given if is_given[key]]


def _check_adapt(
    method: "MethodTable", local: "LocalTable | None", workers: int, *, has_theory: bool
) -> None:
    """Raises ValueError if another key conflicts with `adapt`."""
    from rennala_core.spec.update import UPDATES

    if keys := keys_replaced_by_adapt(method, local, has_theory=has_theory):
        raise ValueError(f"adapt: takes the place of {' and '.join(keys)}; remove one or the other")
    if not method.traits(workers).supports_adapt:
        raise ValueError(
            f"adapt: is for rennala, and the method is {method.name}; "
            'set local.overlap and method.bits by hand, or name = "rennala"'
        )
    if method.update not in UPDATES:
        raise ValueError(
            f"adapt: moves the update to the workers, which cannot run {method.update}; "
            f"use one of {', '.join(UPDATES)}, or a factory's optimizer"
        )


def _check_local_steps(
    method: "MethodTable", local: "LocalTable", workers: int, *, has_theory: bool
) -> None:
    """Raises ValueError if another key conflicts with `[local]`."""
    if has_theory:
        raise ValueError("local: the theorems do not cover local steps; remove one of the tables")
    if not isinstance(method.build(workers), Method):
        raise ValueError(
            f"local: {method.name} has no common rounds, which this table's local steps need; "
            "use rennala, malenia or minibatch"
        )
    if local.overlap and not method.traits(workers).uses_every_delivery:
        raise ValueError(
            "local.overlap: every step must count, so use rennala, malenia, or minibatch "
            "with no quorum"
        )
    if method.bits and method.precision != "full":
        raise ValueError("method.bits: takes the place of precision; remove one of the two")
