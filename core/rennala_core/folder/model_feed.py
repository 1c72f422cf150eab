"""Passes each round's model from the server to a script's loop that follows the run.

The models are files in a private folder. The server adds them, and the script's process removes
each when it has gone past it. So a server that is killed takes none of them with it.
"""

import json
from collections.abc import Callable
from pathlib import Path

from rennala_core.folder import files
from rennala_core.folder.tensors import load_tensors
from rennala_core.loop.fed_model import FedModel, Span

_SUFFIX = ".safetensors"


class ModelFeed:
    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def __len__(self) -> int:
        return len(self._paths())

    def put(self, span: Span, save: Callable[[Path, dict[str, str]], None]) -> None:
        """`save` writes the model to a path, with the given metadata."""
        partial = self._folder / "partial"
        with files.writing(self._folder):
            save(partial, {"span": json.dumps(span)})
            last = max((int(path.stem) for path in self._paths()), default=0)
            partial.rename(self._folder / f"{last + 1:012}{_SUFFIX}")

    def oldest(self) -> FedModel | None:
        """Remove its file to go on to the next."""
        if not (paths := self._paths()):
            return None
        _, metadata = load_tensors(path := min(paths), only_metadata=True)
        return FedModel(path, Span(*json.loads(metadata["span"])))

    def _paths(self) -> list[Path]:
        return list(self._folder.glob(f"*{_SUFFIX}"))
