"""Finds the user's code and data, so that they can be sent to a machine that lacks them.

Modules are found by parsing import statements, and not by running them.
"""

import ast
import os
from base64 import b64decode, b64encode
from collections.abc import Iterable, Iterator
from contextlib import suppress
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path
from typing import Any, NamedTuple

from rennala.processes.orders import WorkerOrders
from rennala_core.errors import user_code
from rennala_core.plugins import load_object, split_reference
from rennala_core.spec.algorithms import plugins_for_workers
from rennala_core.spec.experiment import Experiment
from rennala_core.spec.loading import from_document, to_document

PACKAGES = ("rennala", "rennala_core", "rennala_proto", "rennala_server", "rennala_worker")


def files_named_by(experiment: Experiment) -> set[Path]:
    """Returns the existing files that the experiment depends on.

    They are the files that it names, everything in the folders that it names, and the user's
    modules that its code imports.
    """
    named: set[Path] = set()

    def note(path: Path) -> Path:
        named.add(path)
        return path

    # Parse the experiment again, only so that `note` is called with each path in it.
    from_document(to_document(experiment), "experiment", Path(), find=note)
    for path in list(named):
        if path.is_dir():
            named.update(path.rglob("*"))
        elif path.suffix == ".py" and path.is_file():
            named.update(_with_their_imports({path: path.parent}, path.parent))
    return set(filter(Path.is_file, named))


class Shipped(NamedTuple):
    """A reference to the user's code, with the files that it needs. It can travel as JSON."""

    reference: str | None
    files: dict[str, str]  # in base 64
    source: str | None  # their folder, which a machine that has the same files there uses instead

    @staticmethod
    def of(reference: str | None) -> "Shipped":
        name, code = code_to_ship(reference)
        files = {path: b64encode(content).decode() for path, content in code.items()}
        source = str(Path(split_reference(reference)[0]).parent) if reference else ""
        return Shipped(name, files, source)


def code_for_workers(experiment: Experiment) -> list[Shipped]:
    """Returns the factory, and then the other code that the workers run."""
    factory = getattr(experiment.problem, "factory", None)
    return [*map(Shipped.of, [factory, *plugins_for_workers(experiment)])]


def with_code(orders: WorkerOrders, code: Iterable[Any], folder: Path) -> WorkerOrders:
    """Lays out what `code_for_workers` has returned, and names it in the worker's orders."""
    references = []
    for number, (reference, files, source) in enumerate(code):
        contents = {path: b64decode(text) for path, text in files.items()}
        home = folder / f".plugin-{number}" if number else folder  # their files' names may clash
        references.append(unpack(reference, contents, home, source))
    factory, *plugins = references
    return orders._replace(factory=factory, plugins=[*filter(None, plugins)])


def code_to_ship(factory: str | None) -> tuple[str | None, dict[str, bytes]]:
    """Returns the factory's name for `unpack`, and the contents of its source files by name.

    The files are the factory's own, and the modules that it imports from beside it and from
    PYTHONPATH. A file beside the factory is named by its relative path. A file from PYTHONPATH is
    named `FOLDER:PATH`, where the absolute FOLDER is the entry of PYTHONPATH that holds the file.
    """
    if factory is None:
        return None, {}
    source, name = split_reference(factory)
    if source.endswith(".py"):
        path = Path(source).absolute()
        if not path.is_file():
            load_object(factory)  # raises the usual error for a missing file
        factory = f"{path.name}:{name}"
        beside = path.parent
        first = {path: path.parent}
    else:
        beside = None
        first = dict(_files_of(source.split("."), python_path(), None))
    code = {}
    for file, folder in _with_their_imports(first, beside).items():
        prefix = "" if folder == beside else f"{folder}:"
        code[f"{prefix}{file.relative_to(folder)}"] = file.read_bytes()
    return factory, code


def unpack(
    factory: str | None, code: dict[str, bytes], folder: Path, source: str | None = None
) -> str | None:
    """Lays out the files from `code_to_ship`, and returns the factory's name on this machine.

    It also sets PYTHONPATH, for the workers that this process starts. `source` is the folder that
    the factory came from.
    """
    # The files by their folder on PYTHONPATH. Those beside the factory come under "".
    groups: dict[str, dict[str, bytes]] = {}
    for name, content in code.items():
        origin, _, path = name.partition(":") if name.startswith("/") else ("", "", name)
        groups.setdefault(origin, {})[path] = content
    if beside := groups.pop("", None):
        factory = f"{_lay_out(beside, source, folder)}/{factory}"
    entries = [_lay_out(files, origin, folder / ".pythonpath") for origin, files in groups.items()]
    if entries:
        own = os.environ.get("PYTHONPATH")
        os.environ["PYTHONPATH"] = os.pathsep.join([*map(str, entries), *filter(None, [own])])
    return factory


def python_path() -> list[Path]:
    """Returns the folders on PYTHONPATH, except those that pip has installed into."""
    value = os.environ.get("PYTHONPATH")
    folders = [Path(entry).resolve() for entry in value.split(os.pathsep)] if value else []
    return [folder for folder in folders if not any(folder.glob("*.dist-info"))]


def _lay_out(files: dict[str, bytes], origin: str | None, folder: Path) -> Path:
    """Returns the folder that holds the files.

    That is their `origin` if this machine has the same files there, since they may open others
    beside them. Otherwise they are written to `folder`.
    """
    with suppress(OSError):
        if origin and all(Path(origin, name).read_bytes() == files[name] for name in files):
            return Path(origin)
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)
    return folder


def _with_their_imports(first: dict[Path, Path], beside: Path | None) -> dict[Path, Path]:
    """Returns the `first` files and all that they import, directly or not.

    Each file is mapped to the folder that it is imported from: `beside`, or a folder on PYTHONPATH.
    """
    on_path = [folder for folder in python_path() if not beside or folder != beside.resolve()]
    found: dict[Path, Path] = {}
    ahead = list(first.items())
    while ahead:
        file, folder = ahead.pop()
        if file in found or folder not in file.parents or not file.is_file():
            continue
        found[file] = folder
        for level, parts in _imports_of(file):
            if level:
                ahead += [(each, folder) for each in _candidates(file.parents[level - 1], parts)]
            else:
                ahead += _files_of(parts, on_path, beside)
    # A package from PYTHONPATH hides any that the other machine has, so all its modules must go.
    for file, folder in list(found.items()):
        if file.name == "__init__.py" and folder != beside:
            found = dict.fromkeys(filter(Path.is_file, file.parent.rglob("*.py")), folder) | found
    return found


def _files_of(
    parts: list[str], on_path: list[Path], beside: Path | None
) -> Iterator[tuple[Path, Path]]:
    """Yields every file that an absolute import could mean, each with its folder."""
    for folder in on_path:
        is_package = (folder / parts[0] / "__init__.py").is_file()
        if is_package and (parts[0] in PACKAGES or _has_compiled_code(folder / parts[0])):
            return  # it must be installed on each machine
        yield from ((file, folder) for file in _candidates(folder, parts))
        if is_package or (folder / f"{parts[0]}.py").is_file():
            return  # Python looks no further
    if beside:
        yield from ((file, beside) for file in _candidates(beside, parts))


def _has_compiled_code(package: Path) -> bool:
    return any(package.rglob(f"*{EXTENSION_SUFFIXES[-1]}"))


def _candidates(folder: Path, parts: Iterable[str]) -> Iterator[Path]:
    """Yields the files under `folder` that a dotted name could load. Some will not exist.

    A package need not have an __init__.py, and the last part may be a name inside a module.
    """
    path = folder
    for part in parts:
        path /= part
        yield from (path.with_suffix(".py"), path / "__init__.py")


def _imports_of(file: Path) -> Iterator[tuple[int, list[str]]]:
    """Yields, for each import in the file, its number of leading dots and the parts of its name."""
    with user_code(f"importing {file}"):
        tree = ast.parse(file.read_bytes(), file)
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            level = getattr(node, "level", 0)
            module = getattr(node, "module", None)
            for alias in node.names:
                yield level, list(filter(None, f"{module or ''}.{alias.name}".split(".")))
