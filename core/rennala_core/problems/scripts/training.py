"""Describes a script's call to train in the same way for any library, for local steps."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from rennala_core.errors import InputError

_LOSS_SCALE = 1024.0


class Training(ABC):
    """The parts of a script's trainer that a worker needs to take steps of its own.

    Each supported library has a subclass. Only the server and the workers use one. The script's own
    process runs the library's loop, and refuses what these parts could not honour.
    """

    module: nn.Module
    loader: Any

    @abstractmethod
    def parts(self, rounds: int, per_round: int) -> dict[str, Any]:
        """Returns a factory's `loss` and `optimizer`."""


class LossScaler:
    """Scales a loss's gradient, to avoid underflow in float16.

    Hooks on the parameters undo the scaling. A gradient that overflows is skipped.
    """

    def __init__(self, module: nn.Module, *, is_float16: bool) -> None:
        self._is_float16 = is_float16
        self._scale = _LOSS_SCALE
        for parameter in module.parameters():
            if is_float16 and parameter.requires_grad:
                parameter.register_hook(lambda grad: grad / self._scale)

    def __call__(self, mean: Tensor, count: float = 1.0) -> Tensor:
        """The caller may multiply the result by `count`, without making the gradient larger."""
        if not self._is_float16:
            return mean
        self._scale = _LOSS_SCALE / max(float(count), 1.0)
        return mean.detach() + self._scale * (mean - mean.detach())


class Taker(threading.local):
    """Says, for each thread, which function takes over the next call to train.

    If `take` is None, the library trains as usual.
    """

    take: Callable[[Training], Any] | None = None
    is_copy = True  # the script runs here only for its objects, and must log nothing


def refuse(what: str, why: str) -> InputError:
    return InputError(f"with local steps, `rennala launch` cannot honour {what}: {why}")
