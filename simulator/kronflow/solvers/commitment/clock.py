"""How long the search for a commitment may go on."""

from __future__ import annotations

import math
import time

from kronflow.model.given import COMMITMENT_GAP
from kronflow.model.options import Settings

_MOST_DEFAULT_S = 450.0


class SearchClock:
    """The user's time limit, or else a default one.

    The default grows with the time of the first linear relaxation, which shows how hard the case
    is. So it is known only once that has been solved.
    """

    def __init__(self, settings: Settings, least_s: float) -> None:
        """`least_s` is the shortest that the default limit can be."""
        self._given_s, self._least_s = settings.time_limit, least_s
        # Whoever asks for a smaller gap is ready to wait longer.
        self._patience = 5 if settings.gap < COMMITMENT_GAP else 1
        self._began = time.monotonic()
        self._relaxation_s: float | None = None
        self.dispatch_s = 0.0
        """The time that the latest dispatch took."""

    @property
    def spent_s(self) -> float:
        return time.monotonic() - self._began

    @property
    def limit_s(self) -> float:
        if self._given_s is not None:
            return self._given_s
        seconds = max(2 * (self._relaxation_s or 0.0), self._least_s)
        return self._patience * min(seconds, _MOST_DEFAULT_S)

    def record_relaxation(self, seconds: float) -> None:
        if self._relaxation_s is None:
            self._relaxation_s = seconds

    def seconds_left(self, has_schedule: bool) -> float:
        """Some are kept back to dispatch the last proposal. Without any schedule, the search may
        run past a default limit."""
        limit_s = self.limit_s
        if self._given_s is None and not has_schedule:
            limit_s *= 4 if self._is_limit_known else math.inf
        return limit_s - self.spent_s - min(self.dispatch_s, limit_s / 5)

    def progress_s(self) -> tuple[float, float]:
        """The seconds done and the seconds in all, for a progress bar."""
        spent_s = self.spent_s
        total_s = self.limit_s if self._is_limit_known else max(self.limit_s, 2 * spent_s)
        return min(spent_s, total_s), total_s

    @property
    def _is_limit_known(self) -> bool:
        return self._given_s is not None or self._relaxation_s is not None
