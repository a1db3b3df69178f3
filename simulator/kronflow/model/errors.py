"""The errors that kronflow raises. Each says what to change, and carries its subject as data."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal, Self

from kronflow.model.wording import spelled

if TYPE_CHECKING:
    from kronflow.model.progress import Round
    from kronflow.model.types import Label
    from kronflow.model.violation import Violation

FIXED_SET_POINTS = "The voltage set-points were fixed. --opf moves them, which may be enough."

Cause = Literal[
    "capacity",
    "minimum_output",
    "zones",
    "ramp",
    "branch",
    "voltage",
    "angle",
    "outage",
    "power_flow",
    "not_settled",
    "storage",
    "emission_cap",
    "reserve",
    "min_up",
    "min_down",
]


@dataclass(frozen=True)
class Fault:
    """One thing wrong with the input, and where it is."""

    problem: str
    file: str | None = None
    row: int | None = None
    column: str | None = None
    element: Label | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "problem", spelled(self.problem))

    def __str__(self) -> str:
        place = [
            self.file,
            None if self.row is None else f"row {self.row}",
            None if self.column is None else f"column {self.column}",
        ]
        where = ", ".join(part for part in place if part)
        return f"{where}: {self.problem}" if where else self.problem


@dataclass(frozen=True)
class Diagnosis:
    """Why there is no dispatch. Fields that do not apply to the cause stay empty."""

    cause: Cause
    shortfall_mw: float | None = None
    surplus_mw: float | None = None
    period: Label | None = None
    nearest_demands_mw: tuple[float, ...] = ()
    overloads: tuple[Violation, ...] = ()
    closest_dispatch_mw: Mapping[Label, float] = field(default_factory=dict)
    max_load_scale: float | None = None
    weakest_buses: Mapping[Label, float] = field(default_factory=dict)
    """Voltage in pu, at the largest load that solves, of the buses that sag most."""
    shed_mw: Mapping[Label, float] = field(default_factory=dict)
    curtailed_mw: Mapping[Label, float] = field(default_factory=dict)
    lacking_mvar: Mapping[Label, float] = field(default_factory=dict)
    """These three are by bus, the largest first. Reactive power to be absorbed is negative."""
    forced_by: tuple[Violation, ...] = ()
    """The limits that bind after that load shedding or curtailment, the most important first."""
    shortfall_mwh: float | None = None
    """Of a storage unit; negative where it has too much energy."""
    least_emission_t: float | None = None
    proved: bool = False
    """Whether it is proved that there is no dispatch. If not, a local search has found none."""


class KronflowError(Exception):
    """The base class of every error that kronflow raises on purpose.

    Attributes:
        elements: The labels of the elements at fault.
        diagnosis: Why there is no dispatch, as data with a `cause`; or None.
        rounds: The iterations of the method, up to the failure.
    """

    status = "error"
    exit_code = 2
    solver_prices: Any = None
    """Internal: the `ShadowPrices` at the closest dispatch, from which a proof starts."""

    def __init__(
        self,
        message: str,
        *,
        elements: Iterable[Label] = (),
        diagnosis: Diagnosis | None = None,
        rounds: Sequence[Round] = (),
    ) -> None:
        super().__init__(spelled(message))
        self.elements = tuple(elements)
        self.diagnosis = diagnosis
        self.rounds = tuple(rounds)

    def within(self, place: str) -> Self:
        """The same error, with words before it that say where it arose."""
        self.args = (f"{place}: {self}",)
        return self

    def at_prices(self, prices: Any) -> Self:
        """The same error, with its `solver_prices`."""
        self.solver_prices = prices
        return self

    def to_dict(self) -> dict[str, Any]:
        from kronflow.model.table import jsonable

        public = {name: value for name, value in vars(self).items() if name != "solver_prices"}
        data: dict[str, Any] = jsonable({"status": self.status, "error": str(self), **public})
        return data


class InputError(KronflowError):
    """The input is wrong, or asks for something that is not modelled.

    For a file, `faults` lists each problem with its `file`, `row` and `column`.
    """

    status = "bad_input"
    faults: tuple[Fault, ...] = ()

    @classmethod
    def from_faults(cls, faults: Sequence[Fault], shown: int = 50) -> InputError:
        """One error that reports all the faults; the message lists the first `shown`."""
        lines = [str(fault) for fault in faults[:shown]]
        if len(faults) > shown:
            lines.append(f"and {len(faults) - shown} more")
        message = lines[0] if len(faults) == 1 else "\n  ".join([f"{len(faults)} faults:", *lines])
        elements = dict.fromkeys(fault.element for fault in faults if fault.element is not None)
        error = cls(message, elements=elements)
        error.faults = tuple(faults)
        return error


class InfeasibleError(KronflowError):
    """No dispatch meets the demand within the limits; `diagnosis` says why."""

    status = "infeasible"
    exit_code = 3


class ConvergenceError(KronflowError):
    """A method or a power flow did not converge. `rounds` has the history of its iterations."""

    status = "not_converged"
    exit_code = 4


def internal_error_words(error: Exception) -> str:
    return f"Internal error ({error!r}). Set KRONFLOW_DEBUG=1 for details, and report it."


def name_some(names: Iterable[object], most: int = 8) -> str:
    """A list for a message: the first few names, and how many more there are."""
    words = [str(name) for name in names]
    more = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + more


def suggest(word: object, known: Iterable[object]) -> str:
    """The cure for an unknown name: the nearest known one, or else the choices."""
    names = [str(name) for name in known]
    # One number that looks like another is no likelier to be meant.
    wordy = any(char.isalpha() for char in str(word))
    close = difflib.get_close_matches(str(word), names, n=1) if wordy else []
    return f"Did you mean '{close[0]}'?" if close else f"Choose from: {name_some(names, 20)}."


def require_choice(what: str, word: object, known: Iterable[object]) -> None:
    choices = list(known)
    if word not in choices:
        raise InputError(f"Unknown {what} '{word}'. {suggest(word, choices)}")
