"""Finding a stored experiment's files again, after its project has been moved or copied.

Its paths are absolute, and its first line says where it was written. A file is sought where it
lay from there, and then where it was. Format 1 has no such line, so a file that is missing is
sought by the end of its path, in the folders above the run.
"""

import json
import os
import re
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

_FOLDERS_ABOVE = 4


def origin_line(folder: Path) -> str:
    return f"# Written in {json.dumps(str(folder.resolve()))}\n"


def finder_for(text: str, folder: Path) -> Callable[[Path], Path] | None:
    """None, unless the text is that of a run in this folder."""
    if not (folder / "summary.json").exists():
        return None
    origin = None
    if written := re.match(r'# Written in (".*")\n', text):
        with suppress(ValueError):
            origin = Path(json.loads(written[1]))
    return partial(_find, origin, folder.resolve())


def _find(origin: Path | None, folder: Path, path: Path) -> Path:
    moved = Path(os.path.normpath(folder / os.path.relpath(path, origin))) if origin else path
    ends = (Path(*path.parts[start:]) for start in range(1, len(path.parts)))
    above = (parent / end for end in ends for parent in folder.parents[:_FOLDERS_ABOVE])
    candidates = (moved, path, *(() if origin else above))
    return next((candidate for candidate in candidates if candidate.exists()), moved)
