"""The names of a run's files, and helpers that write them so that a crash leaves them whole."""

import errno
import fcntl
import json
import math
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from safetensors import SafetensorError

from rennala_core.errors import InputError, RunError

FORMAT = 4  # the version of the folder's layout. Every earlier version can still be read

EXPERIMENT = "experiment.toml"
ROUNDS = "rounds.csv"
EVENTS = "events.jsonl"
METRICS = "metrics.jsonl"
COUNTERS = "counters.json"
TENSORBOARD = "tensorboard"
SUMMARY = "summary.json"
MODEL = "model.safetensors"
BEST = "best.safetensors"
EXPORT = "export"
REPORT = "report.html"
RECORD = "record.jsonl"
START = "start.safetensors"
CHECKPOINT = "checkpoint.safetensors"
ENCODING = "encoding.json"
POWERS = "powers.csv"
REPLAY = "replay.toml"
TRAINER = "trainer-checkpoint"  # a folder, with what a launched script's library has saved
SCRIPT_START = "script-start.safetensors"  # the model of a checkpoint that a script began from
RESERVE = ".reserve"  # while a run goes on: room for its last summary, should the disk fill
# The files that a new run refuses to overwrite, and that `remove_run` unlinks. SUMMARY and EXPORT
# are checked apart. COUNTERS belongs to `--metrics`, which may write it before the run is made.
_PROTECTED_FILES = (
    EXPERIMENT,
    ROUNDS,
    EVENTS,
    METRICS,
    MODEL,
    BEST,
    REPORT,
    RECORD,
    START,
    CHECKPOINT,
    ENCODING,
    POWERS,
    REPLAY,
)


def check_writable(folder: Path) -> None:
    """Raises InputError unless the folder can be written to, or can be created."""
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not existing.is_dir():
        raise InputError(
            f"{existing} is a file, so {folder} cannot hold a run; choose another --out"
        )
    if not os.access(existing, os.W_OK):
        raise InputError(f"{existing} is not writable; choose another --out")


def check_unused(folder: Path) -> None:
    """Raises InputError unless a new run can write to the folder without overwriting a file."""
    if (folder / SUMMARY).exists():
        raise InputError(
            f"{folder} already holds a run; choose another --out, or --resume an unfinished one"
        )
    for name in (*_PROTECTED_FILES, EXPORT, TRAINER):
        if (folder / name).exists():
            raise InputError(
                f"{folder} has a {name} that a run would overwrite; choose another --out"
            )
    check_writable(folder)


def check_format(version: object, path: Path) -> None:
    """Raises InputError if the file at `path` has a format that this version cannot read."""
    if str(version) not in map(str, range(1, FORMAT + 1)):
        raise InputError(
            f"{path} has format {version}, and this rennala reads up to {FORMAT}; upgrade rennala"
        )


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turns a failure to write into a RunError that tells the user how to go on."""
    try:
        yield
    except (OSError, SafetensorError) as error:
        reason = getattr(error, "strerror", None) or error
        raise RunError(
            f"cannot write to {path}: {reason}. The last checkpoint is whole: "
            "make room, and continue with --resume"
        ) from error


def replace(path: Path, write: Callable[[Path], object]) -> None:
    """Replaces a file atomically. `write` fills a temporary file, which is synced and renamed."""
    partial = path.with_name(f".{path.name}.partial")
    with writing(path):
        try:
            partial.touch()
            mode = partial.stat().st_mode  # by the umask, which safetensors does not follow
            write(partial)
            partial.chmod(mode)
            sync_path(partial)
            partial.replace(path)
            sync_path(path.parent)
        finally:
            partial.unlink(missing_ok=True)


def replace_text(path: Path, text: str) -> None:
    replace(path, lambda partial: partial.write_text(text, encoding="utf-8"))


_locks: set[int] = set()  # the descriptors of the folders that this process has locked


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keeps other writers out of the folder. Raises InputError if another holds the lock."""
    descriptor = os.open(folder, os.O_RDONLY)
    _locks.add(descriptor)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(
                f"another server, run or sweep is using {folder}; "
                "stop it first, or choose another --out"
            ) from None
        except OSError:
            pass  # some network file systems cannot lock
        yield
    finally:
        if descriptor in _locks:
            _locks.remove(descriptor)
            os.close(descriptor)


def _leave_locks_to_parent() -> None:
    """Closes the locks in a forked child, which would otherwise hold them after a crash."""
    while _locks:
        os.close(_locks.pop())


os.register_at_fork(after_in_child=_leave_locks_to_parent)


def sync(descriptor: int) -> None:
    """Flushes a file to the disk, if its file system can. Some on a network cannot."""
    if full := getattr(fcntl, "F_FULLFSYNC", None):  # on macOS, fsync stops at the drive's cache
        with suppress(OSError):
            fcntl.fcntl(descriptor, full)
            return
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):
            raise


def sync_path(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        sync(descriptor)
    finally:
        os.close(descriptor)


def remove_leftovers(folder: Path) -> None:
    """Removes the temporary files, ours and those of safetensors, that a killed save has left."""
    for path in (*folder.glob(".*.partial"), *folder.glob(".tmp??????")):
        if path.is_file():
            path.unlink()


def remove_run(folder: Path) -> None:
    """Removes the files of a run that was refused before it trained."""
    with writing(folder):
        for name in (*_PROTECTED_FILES, RESERVE, SUMMARY):
            (folder / name).unlink(missing_ok=True)


def whole_lines(path: Path) -> Iterator[bytes]:
    """Yields a log's lines, without the torn line that a crash may have left at the end."""
    try:
        with path.open("rb") as file:
            yield from (line for line in file if line.endswith(b"\n"))
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None


def keep_lines(path: Path, count: int | None = None) -> int:
    """Cuts a log back to its whole lines, or to the first `count`. Returns how many are left."""
    size = kept = 0
    for line in whole_lines(path):
        if kept == count:
            break
        size += len(line)
        kept += 1
    os.truncate(path, size)
    return kept


def to_json(value: Any, indent: int | None = None) -> str:
    """Returns strict JSON, in which infinity and NaN are null."""
    try:
        return json.dumps(value, indent=indent, allow_nan=False)
    except ValueError:
        return json.dumps(_finite(value), indent=indent)


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
