"""What an algorithm sends with a job, and how that crosses a link.

A worker keeps the arrays of its last job. So an array that the next job has too is not sent again.
"""

from typing import Any, NamedTuple

import numpy as np

from rennala_core.arrays import Array, frozen
from rennala_core.packing import Packer, Unpacker, arrays_in, packed_array


class JobArgs(NamedTuple):
    """The arguments of `work`, and what `grad` needs beside them. The arrays are read-only."""

    args: tuple[Any, ...]
    trained: int  # the size of x
    buffers: Array  # the model's untrained entries. It has the model's type, even if it is empty


def fixed(value: Any) -> Any:
    """Returns a copy of a nest that later changes cannot reach. Raises `Unsendable`.

    The copy shares only arrays that are read-only, and its other arrays are read-only too.
    """
    if isinstance(value, np.ndarray):
        if value.dtype.hasobject:
            Packer().describe(value)
        return frozen(value.copy()) if value.flags.writeable else value
    if type(value) in (list, tuple, set):
        return type(value)(map(fixed, value))
    if type(value) is dict:
        return {fixed(key): fixed(item) for key, item in value.items()}
    Packer().describe(value)  # which refuses any other type
    return value


class ArgsEncoder:
    """Encodes the jobs that go to one worker. Jobs are named by their ids."""

    def __init__(self) -> None:
        self._sent: dict[int, JobArgs] = {}

    def encode(self, job: int, args: JobArgs, held: int | None) -> tuple[int, Array]:
        """`held` is the last job that was sent whole. Returns it or 0, and the bytes to send."""
        base = held if held in self._sent else 0
        known = {base: self._sent[base]} if base else {}
        self._sent = known | {job: args}
        return base, packed_array(tuple(args), list(arrays_in(known)))


class ArgsDecoder:
    """The worker's end of an `ArgsEncoder`."""

    def __init__(self) -> None:
        self._held: dict[int, JobArgs] = {}

    def decode(self, job: int, base: int, data: Array) -> JobArgs:
        known = list(arrays_in(self._held[base])) if base else []
        args = JobArgs(*Unpacker(known).unpack(data))
        for array in arrays_in(args):
            frozen(array)
        self._held = {job: args}
        return args
