"""The `[method]` table, which builds the method and the update rule that it names.

Keys that belong to other methods are accepted and ignored, so that one file can be swept over
`name`.
"""

from copy import deepcopy
from numbers import Integral
from typing import Annotated, Any

from pydantic import Field

from rennala_core import limits
from rennala_core.errors import InputError, user_code
from rennala_core.methods import updates
from rennala_core.methods.algorithm import BUILT_IN, Algorithm
from rennala_core.methods.asynchronous import Async, Picky, Ringmaster
from rennala_core.methods.base import AnyMethod, AsyncMethod, Method
from rennala_core.methods.malenia import Malenia
from rennala_core.methods.minibatch import Minibatch
from rennala_core.methods.rennala import Rennala
from rennala_core.methods.stateless import keep_stateless
from rennala_core.methods.traits import Traits
from rennala_core.plugins import load_object
from rennala_core.spec.base import (
    Arguments,
    NonNegative,
    Whole,
    one_of,
    one_of_or_code,
)
from rennala_core.spec.update import UpdateTable

METHODS = ("rennala", "malenia", "minibatch", "async", "picky", "ringmaster")
DEFAULT_FOR_SHARDS = "malenia"

Count = Annotated[Whole, Field(ge=1, le=limits.BATCH_SIZE)]


class MethodTable(UpdateTable):
    """The method, its settings, and the server's update, whose keys are inherited."""

    name: Annotated[str, one_of_or_code(*METHODS, *BUILT_IN)] = "rennala"
    batch_size: Count = 32
    upload: Annotated[str, one_of("auto", "each", "sum")] = "auto"
    precision: Annotated[str, one_of("full", "bfloat16", "int8")] = "full"
    bits: Annotated[float, Field(ge=0.1, le=8)] | None = None

    quorum: Count | None = None  # for minibatch; by default, all the workers
    delay_adaptive: bool = True  # for async
    max_distance: NonNegative = 1.0  # for picky
    max_delay: Count | None = None  # for ringmaster; by default, the batch size

    average: bool = False  # the result is the mean of the points, and not the last point

    args: Arguments = {}  # for an algorithm, or a user's own method
    update_args: Arguments = {}  # for a user's own update rule

    def build(self, workers: int) -> AnyMethod:
        """Returns a new instance of the method. A user's own class is loaded and checked."""
        sizes = (workers, self.batch_size)
        match self.name:
            case "rennala":
                return Rennala(*sizes)
            case "malenia":
                return Malenia(*sizes)
            case "minibatch":
                return Minibatch(*sizes, self.quorum or workers)
            case "async":
                return Async(*sizes, self.delay_adaptive)
            case "picky":
                return Picky(*sizes, self.max_distance)
            case "ringmaster":
                return Ringmaster(*sizes, self.max_delay or self.batch_size)
        cls = _class_of(BUILT_IN.get(self.name, self.name), (Algorithm, Method, AsyncMethod))
        with user_code(self.name):
            if issubclass(cls, Algorithm):
                algorithm: Algorithm = cls(**deepcopy(self.args))
                return algorithm
            own: Method | AsyncMethod = cls(*sizes, **self.args)
        _check_count(own, self.name, "quota" if isinstance(own, Method) else "max_delay")
        remedy = "a method must depend only on its arguments, or its times and a resume are wrong"
        keep_stateless(own, self.name, ["ready", "weights", "progress", "step_factor"], remedy)
        return own

    def traits(self, workers: int) -> Traits:
        """Returns what the method supports with that many workers. This loads no user's code."""
        if self.name in METHODS and not isinstance(method := self.build(workers), Algorithm):
            return method.built_in_traits()
        return Traits()

    def update_keys(self) -> dict[str, Any]:
        """Returns the keys that describe a step, which `[local]` has too."""
        return self.model_dump(include=set(UpdateTable.model_fields))

    def without_update(self) -> "MethodTable":
        """Returns a table whose step applies the workers' pseudo-gradients as they are."""
        return MethodTable(step_size=1.0, average=self.average)

    def build_update(self) -> updates.Update:
        """Returns a new instance of the update rule, which here may be a user's own class."""
        if ":" not in self.update:
            return super().build_update()
        with user_code(self.update):
            own: updates.Update = _class_of(self.update, (updates.Update,))(**self.update_args)
        remedy = "keep it as an array in `state`, or a resume would lose it"
        keep_stateless(own, self.update, ["step", "point"], remedy)
        return own


def _check_count(method: object, reference: str, name: str) -> None:
    """Raises InputError unless the method's attribute `name` is None or a positive integer."""
    value = getattr(method, name)
    if value is not None and not (isinstance(value, Integral) and int(value) >= 1):
        raise InputError(
            f"{reference}: {name} is {value!r:.80}; it must be None or one whole number above 0, "
            "which holds for every worker"
        )


def _class_of(reference: str, bases: tuple[type, ...]) -> Any:
    """Loads the user's class, and checks that it extends one of `bases`."""
    cls = load_object(reference)
    if not (isinstance(cls, type) and issubclass(cls, bases)):
        expected = " or ".join(f"rennala.{base.__name__}" for base in bases)
        raise InputError(f"{reference} must be a subclass of {expected}")
    return cls
