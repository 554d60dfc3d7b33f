"""Following an environment's TTI in order to show it."""

from typing import Any

import numpy as np

from nomagym.arrays import Ints
from nomagym.cell import Cell
from nomagym.outcome import score_so_far

FRAMES_PER_S = 4


class Viewer:
    """Shows the cell and the tones assigned so far. A finished TTI stays until the next step."""

    def __init__(self, mode: str) -> None:
        self._mode = mode
        self._cell: Cell | None = None
        self._assignment: list[int] = []
        self._window: int | None = None  # a pyplot figure's number
        self.finished = False

    def begin(self, cell: Cell | None) -> None:
        """Start on a new TTI."""
        self._cell, self._assignment, self.finished = cell, [], False
        if self._mode == "human":
            self.render()

    def assign(self, action: Ints, finished: bool) -> None:
        """Take in one tone's cluster, or every tone's."""
        self._assignment += np.ravel(action).tolist()
        self.finished = finished
        if self._mode == "human":
            self.render()

    def render(self) -> Any:
        """Return text or pixels, or update the window."""
        outcome = None
        if self._cell is not None:
            to_come = [-1] * (self._cell.tones - len(self._assignment))
            outcome = score_so_far(self._cell, np.array(self._assignment + to_come))
        # The imports wait until here, so that `import nomagym` stays light.
        if self._mode == "ansi":
            from nomagym.rendering.text import as_text

            return "no device has data\n" if outcome is None else as_text(outcome)
        from nomagym.rendering import picture

        if self._mode == "rgb_array":
            return picture.pixels(picture.draw(outcome))
        from matplotlib import pyplot

        if self._window is None or not pyplot.fignum_exists(self._window):
            self._window = int(pyplot.figure(figsize=picture.SIZE_INCHES, dpi=picture.DPI).number)
        figure = picture.draw(outcome, pyplot.figure(self._window))
        if figure.canvas.required_interactive_framework:
            pyplot.pause(1 / FRAMES_PER_S)
        return None

    def close(self) -> None:
        """Close the window, if there is one."""
        if self._window is not None:
            from matplotlib import pyplot

            pyplot.close(self._window)
            self._window = None
