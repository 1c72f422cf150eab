"""A script's DataLoader as rows that can be dealt, or else as a stream."""

from collections.abc import Callable, Iterator, Sized
from contextlib import suppress
from itertools import cycle, islice
from typing import Any, NamedTuple

from torch.utils.data import RandomSampler, SequentialSampler, Subset, SubsetRandomSampler


class Data(NamedTuple):
    loader: Any
    rows: Any = None  # None if only the loader knows how to draw them
    samples: int = 1
    collate: Callable[[list[Any]], Any] | None = None

    @property
    def batches(self) -> int | None:
        """In an epoch."""
        if self.rows is not None:
            return -(-len(self.rows) // self.samples)
        with suppress(TypeError):
            return len(self.loader)
        return None

    def parts(self, worker: int | None, workers: int) -> dict[str, Any]:
        if self.rows is not None:
            return {"data": self.rows, "collate": self.collate}
        return {"data": self.loader if worker is None else _Share(self.loader, worker, workers)}


def data_of(loader: Any) -> Data:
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


def _takes_each_row_once(sampler: Any, rows: int) -> bool:
    is_shuffle = isinstance(sampler, RandomSampler) and not sampler.replacement
    return (is_shuffle or isinstance(sampler, SequentialSampler)) and len(sampler) == rows


class _Share:
    """Every process has the same stream, so each worker takes every nth batch."""

    def __init__(self, loader: Any, worker: int, workers: int) -> None:
        self._loader, self._worker, self._workers = loader, worker, workers
        self.sampler = getattr(loader, "sampler", None)  # these two are told each epoch
        self.dataset = getattr(loader, "dataset", None)

    def __iter__(self) -> Iterator[Any]:
        return islice(self._loader, self._worker, None, self._workers)

    def __len__(self) -> int:
        return len(self._loader)
