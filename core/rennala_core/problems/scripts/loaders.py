"""Turns a script's DataLoader into rows that can be assigned to workers, or else into a stream."""

from collections.abc import Callable, Iterator, Sized
from contextlib import suppress
from itertools import chain, cycle, islice
from typing import Any, NamedTuple

from torch.utils.data import (
    IterableDataset,
    RandomSampler,
    SequentialSampler,
    Subset,
    SubsetRandomSampler,
)

from rennala_core.problems.pytorch.seeding import seeded


class Data(NamedTuple):
    """A script's training data: its loader and, where we can do the sampling, the loader's rows."""

    loader: Any
    rows: Any = None  # None if only the loader knows how to draw them
    samples: int = 1
    collate: Callable[[list[Any]], Any] | None = None

    @property
    def batches(self) -> int | None:
        """The number of batches in an epoch, or None if the loader has no length."""
        if self.rows is not None:
            return -(-len(self.rows) // self.samples)
        with suppress(TypeError):
            return len(self.loader)
        return None

    def parts(self, worker: int | None, workers: int) -> dict[str, Any]:
        """Returns the factory's `data`, and its `collate` if the data is rows."""
        if self.rows is not None:
            return {"data": self.rows, "collate": self.collate}
        return {"data": self.loader if worker is None else _Share(self.loader, worker, workers)}


def data_of(loader: Any) -> Data:
    """Takes a loader's rows if its sampler visits each row once. Other loaders stay streams."""
    batches = getattr(loader, "batch_sampler", None)
    sampler, samples = getattr(batches, "sampler", None), getattr(batches, "batch_size", None)
    if not samples:
        return Data(loader)
    if isinstance(sampler, SubsetRandomSampler):
        rows = Subset(loader.dataset, list(map(int, sampler.indices)))
    elif _takes_each_row_once(
        sampler, len(loader.dataset) if isinstance(loader.dataset, Sized) else 0
    ):
        rows = loader.dataset
    else:
        return Data(loader)
    if not getattr(batches, "drop_last", False):
        return Data(loader, rows, samples, loader.collate_fn)
    # Its model may need whole batches, so a short one repeats its rows.
    return Data(
        loader, rows, samples, lambda few: loader.collate_fn([*islice(cycle(few), samples)])
    )


def whole_batches_of(loader: Any) -> Data:
    """Takes each batch of one pass as a row, if those batches have every row once.

    So a sampler that groups rows, as by their length, keeps its groups. Others stay streams.
    """
    if not isinstance(getattr(loader, "batch_sampler", None), Sized):
        return Data(loader)
    if isinstance(loader.dataset, IterableDataset):
        return Data(loader)
    with seeded(0):
        batches = [list(map(int, batch)) for batch in loader.batch_sampler]
    if sorted(chain(*batches)) != list(range(len(loader.dataset))):
        return Data(loader)
    return Data(
        loader, _Batches(loader.dataset, batches), 1, lambda few: loader.collate_fn([*chain(*few)])
    )


class _Batches:
    def __init__(self, rows: Any, batches: list[list[int]]) -> None:
        self._rows = rows
        self._batches = batches

    def __len__(self) -> int:
        return len(self._batches)

    def __getitem__(self, number: int) -> list[Any]:
        return [self._rows[row] for row in self._batches[number]]


def _takes_each_row_once(sampler: Any, rows: int) -> bool:
    is_shuffle = isinstance(sampler, RandomSampler) and not sampler.replacement
    return (is_shuffle or isinstance(sampler, SequentialSampler)) and len(sampler) == rows


class _Share:
    """One worker's share of a stream that every process has: every nth batch, for n workers."""

    def __init__(self, loader: Any, worker: int, workers: int) -> None:
        self._loader, self._worker, self._workers = loader, worker, workers
        self.sampler = getattr(loader, "sampler", None)  # these two are told each epoch
        self.dataset = getattr(loader, "dataset", None)

    def __iter__(self) -> Iterator[Any]:
        return islice(self._loader, self._worker, None, self._workers)

    def __len__(self) -> int:
        return len(self._loader)
