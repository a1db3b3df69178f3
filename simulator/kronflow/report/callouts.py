"""Labels that find a free place beside their mark. All lengths are in points."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.text import Text

from kronflow.model.types import Floats
from kronflow.report.chart import INK

_ANGLES = np.radians(90 + 22.5 * np.arange(16))
_DIRECTIONS = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])


class Callouts:
    """No label covers another. Each covers as few marks and lines as it can."""

    def __init__(self, axes: Axes, marks: Floats, radius: float, lines: Floats) -> None:
        self._axes, self._corner = axes, np.array([axes.get_xlim()[1], axes.get_ylim()[1]])
        along = np.linspace(0, 1, int(np.clip(6000 // max(len(lines), 1), 2, 40)))[:, None, None]
        on_lines = (lines[:, 0] + along * (lines[:, -1] - lines[:, 0])).reshape(-1, 2)
        self._points = np.vstack([marks, on_lines])
        self._reach = np.r_[np.full(len(marks), radius), np.full(len(on_lines), 1.5)][:, None]
        self._penalty = np.r_[np.full(len(marks), 20.0), np.ones(len(on_lines))]
        self._boxes = np.empty((0, 4))

    def reserve(self, at: Floats, half: Floats | float) -> None:
        self._boxes = np.vstack([self._boxes, np.r_[at, np.broadcast_to(half, 2)]])

    def add(self, text: Text, at: Floats, gap: float, *, leader: bool) -> None:
        """Move the text to the best place around `at`, or remove it if there is none."""
        half = np.array(text.get_window_extent().size) * 36 / self._axes.figure.dpi
        half += 3 if leader else 0.5
        gaps = np.repeat(gap + np.array([0, 10, 22, 40] if leader else [0]), len(_DIRECTIONS))
        directions = np.tile(_DIRECTIONS, (len(gaps) // len(_DIRECTIONS), 1))
        centres = at + directions * gaps[:, None] + half * np.clip(1.5 * directions, -1, 1)
        nearby = (np.abs(self._points - at) < 2 * half + gaps.max() + 12).all(axis=1)
        covered = np.abs(centres[:, None] - self._points[nearby]) < half + self._reach[nearby]
        penalty = covered.all(axis=2) @ self._penalty[nearby] + gaps / 8
        clash = np.abs(centres[:, None] - self._boxes[:, :2]) < half + self._boxes[:, 2:]
        outside = (centres < half) | (centres > self._corner - half)
        penalty[clash.all(axis=2).any(axis=1) | outside.any(axis=1)] = np.inf
        if penalty.min() > (1e9 if leader else 19):
            text.remove()
            return
        best = centres[penalty.argmin()]
        text.set_position(tuple(best))
        self.reserve(best, half)
        if leader:
            end = np.clip(at, best - half + 2, best + half - 2)
            self._axes.plot(*np.transpose([at, end]), color=INK, linewidth=0.7, zorder=4)
