"""The user's code, as files to send to a machine that does not have it."""

import ast
import os
from collections.abc import Iterator
from pathlib import Path

from rennala_core.errors import user_code
from rennala_core.plugins import load_object, split_reference


def code_to_ship(factory: str | None) -> tuple[str | None, dict[str, bytes]]:
    """A factory's file, and the modules beside it that it imports, by their relative paths."""
    if factory is None or not split_reference(factory)[0].endswith(".py"):
        return factory, {}
    source, name = split_reference(factory)
    path = Path(source)
    if not path.is_file():
        load_object(factory)  # which says so
    code: dict[str, bytes] = {}
    ahead = [path]
    while ahead:
        file = ahead.pop()
        if (relative := os.path.relpath(file, path.parent)) not in code and file.is_file():
            code[relative] = file.read_bytes()
            ahead += [
                each for each in _imported_by(file, path.parent) if path.parent in each.parents
            ]
    return f"{path.name}:{name}", code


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
