"""Between a script's checkpoints and our run folders."""

from contextlib import suppress
from functools import partial
from pathlib import Path

from rennala_core.errors import InputError
from rennala_core.folder import files
from rennala_core.folder.reader import RunFolder
from rennala_core.folder.tensors import load_checkpoint
from rennala_core.problems.pytorch.state import unpack
from rennala_core.problems.scripts.training import Logged, Saved, Trained, Training, refuse


def run_to_resume(training: Training, factory: str) -> Path | None:
    """The one that the script asks for, if it does and there is one."""
    if isinstance(checkpoint := training.resume, Path):
        if not _marker(checkpoint).exists():
            raise refuse(
                f"resuming from {checkpoint}",
                "it did not write that checkpoint; load its weights into the model instead",
            )
        return Path(_marker(checkpoint).read_text("utf-8").removesuffix("\n"))
    ours = factory, str(training.output.resolve())
    for saved in sorted(Path("runs").glob(f"*/{files.CHECKPOINT}"), key=_age) if checkpoint else ():
        with suppress(InputError, AttributeError, KeyError):
            problem = RunFolder(saved.parent).experiment.problem
            if (problem.factory, problem.args["output"]) == ours:  # type: ignore[attr-defined]
                return saved.parent
    return None


def trained_in(folder: Path, batches: int | None) -> Trained:
    """`batches` are those of an epoch."""
    run = RunFolder(folder)
    args, scores = getattr(run.experiment.problem, "args", {}), {s.round: s for s in run.scores}
    epoch_rounds = -(-batches // args["per_round"]) if batches else args["rounds"]
    history, used = [Logged(0, 0.0, None, None, {})], 0
    for row in run.rounds:
        used += row["gradients"]
        steps = used // args["per_round"] if run.experiment.adapt else row["round"]
        steps = min(
            int(round(row["epoch"] * epoch_rounds, 6)) if row["epoch"] else steps, args["rounds"]
        )
        metrics = scores[row["round"]].metrics if row["round"] in scores else {}
        history.append(
            Logged(steps, steps / epoch_rounds, row["train_loss"], row["step_size"], metrics)
        )

    def saved(name: str, round: int) -> Saved:
        steps, epoch, _, _, metrics = history[min(round, len(history) - 1)]
        return Saved(folder / name, steps, epoch, metrics)

    best = run.summary.best
    return Trained(
        last=saved(files.MODEL, run.summary.rounds),
        best=saved(files.BEST, best["round"]) if best else None,
        rounds=args["rounds"],
        seconds=run.summary.time,
        history=history[1:],
        optimizer_state=(unpack(load_checkpoint(folder).model.state) or {}).get("state", []),
        mark=partial(_mark, folder),
    )


def _marker(checkpoint: Path) -> Path:
    """The file that names a checkpoint's run. In a folder, so that it goes when that does."""
    return checkpoint / ".rennala" if checkpoint.is_dir() else Path(f"{checkpoint}.rennala")


def _mark(folder: Path, checkpoint: Path) -> None:
    _marker(checkpoint).write_text(f"{folder}\n", "utf-8")


def _age(path: Path) -> float:
    return -path.stat().st_mtime
