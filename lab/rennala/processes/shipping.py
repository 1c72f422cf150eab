"""The user's code and data, as files to send to a machine that does not have it."""

import ast
import os
from collections.abc import Iterator
from pathlib import Path

from rennala_core.errors import user_code
from rennala_core.plugins import load_object, split_reference
from rennala_core.spec.experiment import Experiment
from rennala_core.spec.loading import from_document, to_document


def files_named_by(experiment: Experiment) -> set[Path]:
    """Those that exist, with all that a folder holds, and the neighbours that code imports."""
    named: set[Path] = set()

    def note(path: Path) -> Path:
        named.add(path)
        return path

    from_document(to_document(experiment), "experiment", Path(), find=note)
    for path in list(named):
        if path.is_dir():
            named.update(path.rglob("*"))
        elif path.suffix == ".py" and path.is_file():
            named.update(_with_its_imports(path))
    return set(filter(Path.is_file, named))


def code_to_ship(factory: str | None) -> tuple[str | None, dict[str, bytes]]:
    """A factory's file, and the modules beside it that it imports, by their relative paths."""
    if factory is None or not split_reference(factory)[0].endswith(".py"):
        return factory, {}
    source, name = split_reference(factory)
    path = Path(source)
    if not path.is_file():
        load_object(factory)  # which says so
    code = {os.path.relpath(f, path.parent): f.read_bytes() for f in _with_its_imports(path)}
    return f"{path.name}:{name}", code


def unpack(factory: str | None, code: dict[str, bytes], folder: Path) -> str | None:
    """The other end of `code_to_ship`. Returns the factory's name on this machine."""
    for name, content in code.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)
    return f"{folder}/{factory}" if code else factory


def _with_its_imports(path: Path) -> set[Path]:
    found, ahead = set(), [path]
    while ahead:
        if (file := ahead.pop()) not in found and file.is_file():
            found.add(file)
            ahead += [
                each for each in _imported_by(file, path.parent) if path.parent in each.parents
            ]
    return found


def _imported_by(file: Path, root: Path) -> Iterator[Path]:
    """Every file that one of its imports could mean. A package need not have an __init__.py."""
    with user_code(f"importing {file}"):
        tree = ast.parse(file.read_bytes(), file)
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            level, module = getattr(node, "level", 0), getattr(node, "module", None)
            for alias in node.names:
                place = file.parents[level - 1] if level else root
                for part in filter(None, f"{module or ''}.{alias.name}".split(".")):
                    place /= part
                    yield from (place.with_suffix(".py"), place / "__init__.py")
