"""Training at a terminal."""

from pathlib import Path

from nomagym.cli.terminal import progress_bar
from nomagym_train import training
from nomagym_train.request import Request


def train_with_bar(out: Path, request: Request, resume: bool = False) -> list[dict[str, float]]:
    """Train, showing progress and the latest validation reward."""
    with progress_bar(f"training {out.name}") as update:

        def progress(steps: int, history: training.History) -> None:
            update(steps, request.recipe.steps, f"reward {history[-1]['validation_reward']:.2f}")

        return training.train(out, *request, resume=resume, progress=progress)
