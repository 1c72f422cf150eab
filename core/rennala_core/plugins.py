"""Loading the user's own code, named as `file.py:name` or `package.module:name`."""

import hashlib
import importlib
import importlib.util
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar

from rennala_core.errors import InputError, suggest, user_code

T = TypeVar("T")

_importing = threading.RLock()  # or a second thread would find a module half made


def split_reference(reference: str) -> tuple[str, str]:
    source, _, name = reference.rpartition(":")
    if not source or not name.isidentifier():
        raise InputError(f"{reference!r} should look like 'model.py:make' or 'package.module:make'")
    return source, name


def load_object(reference: str) -> Any:
    source, name = split_reference(reference)
    with _importing, user_code(f"importing {source}"):
        module = _import_file(Path(source)) if source.endswith(".py") else _import_module(source)
    if not hasattr(module, name):
        public = (each for each in vars(module) if not each.startswith("_"))
        raise InputError(f"{source} has no {name!r}; {suggest(name, public)}")
    return getattr(module, name)


def _import_module(name: str) -> ModuleType:
    _search_last(Path.cwd())
    return importlib.import_module(name)


def _import_file(path: Path) -> ModuleType:
    if not path.is_file():
        raise InputError(f"{path}: there is no such file; check the path")
    path = path.resolve()
    # The name cannot clash with another module, and an edited file is loaded afresh.
    digest = hashlib.sha256(bytes(path) + path.read_bytes()).hexdigest()[:12]
    name = f"user_{digest}"
    if name not in sys.modules:
        _search_last(path.parent)
        spec = importlib.util.spec_from_file_location(name, path)
        assert spec is not None
        module = sys.modules[name] = importlib.util.module_from_spec(spec)
        try:
            exec(compile(path.read_bytes(), path, "exec"), vars(module))
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]


def _search_last(folder: Path) -> None:
    """Let the user's code import its neighbours, without letting them hide installed packages."""
    if str(folder) not in sys.path:
        sys.path.append(str(folder))


def in_thread(function: Callable[[], T]) -> Future[T]:
    """For the user's code, which may never return: the thread does not hold up an exit."""
    future: Future[T] = Future()
    future.set_running_or_notify_cancel()

    def run() -> None:
        try:
            future.set_result(function())
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return future
