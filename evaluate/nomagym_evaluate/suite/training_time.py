"""How long an agent was trained, where that is on record."""

import json
import os
from pathlib import Path
from typing import Any

from nomagym_agents.registry import SHIPPED_FOLDER


def training_minutes(source: Any) -> float | None:
    """Return the minutes of a run folder or of shipped weights, with or without `+search`."""
    if not isinstance(source, str | os.PathLike):
        return None
    shipped = json.loads((SHIPPED_FOLDER / "training.json").read_text())["minutes"]
    text = os.fspath(source)
    for part in (text, *text.partition("[")[0].split("+")):
        if part in shipped and isinstance(source, str):
            return float(shipped[part])
        try:
            return json.loads(Path(part, "run.json").read_text())["history"][-1]["seconds"] / 60
        except (OSError, ValueError, LookupError, TypeError):
            continue  # it is no run folder, or one that keeps only its weights
    return None
