"""Every option, declared once. Keywords, flags, scenario keys, checks and help derive from here.

The command line imports this at start-up, so it imports nothing heavy.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from typing import Any, TypeAlias

from kronflow.model.progress import Progress

Names: TypeAlias = tuple[str, ...]
"""Given as a list, or as one text with commas."""
Data: TypeAlias = Any
"""A file, one of the option's `words`, or in Python the data themselves."""
BusName: TypeAlias = int | str
Time: TypeAlias = Any
"""A time stamp, as text or a datetime, or the label of a period."""
Range: TypeAlias = tuple[float, float]
"""Given as a pair, or as one text with a comma."""

_SOLVING = ("dispatch", "audit", "compare", "curve", "schedule")
_IN_ONE_PERIOD = ("dispatch", "audit", "contingencies", "factors", "losses")
_OVER_TIME = ("compare", "schedule", *_IN_ONE_PERIOD)


@dataclass(frozen=True)
class Option:
    usage: str
    """The flag and its value, as in "--demand MW". Empty if only Python has the option."""
    help: str
    studies: tuple[str, ...] = ()
    """Those that take it; all if empty."""
    choices: tuple[str, ...] = ()
    """All that it may be, in any letter case."""
    words: tuple[str, ...] = ()
    """Values with a meaning of their own, beside files or labels."""
    at_least: float | None = None
    above: float | None = None
    at_most: float | None = None
    name: str = ""
    kind: str = ""
    """The name of the field's type. It is filled in from the field, as are the other two."""
    default: Any = None

    @property
    def flag(self) -> str:
        return self.usage.partition(" ")[0]

    @property
    def metavar(self) -> str:
        return "|".join((*self.words, *self.usage.split()[1:])) or "|".join(self.choices)


def _option(default: Any, usage: str, words_of_help: str, *studies: str, **rules: Any) -> Any:
    declared = Option(usage, words_of_help, studies, **rules)
    return field(default=default, metadata={"option": declared})


# fmt: off
@dataclass(frozen=True)
class ReadOptions:
    """How to read what a file leaves ambiguous. The case keeps them for later tables."""

    decimal: str | None = _option(
        None, "--decimal", "The decimal mark, for a number such as 1,250 that is ambiguous.",
        choices=("point", "comma"))
    encoding: str | None = _option(
        None, "--encoding NAME", "The code page of text that is not Unicode, such as cp1250.")
    date_order: str | None = _option(
        None, "--date-order", "How to read dates such as 01/02/2025.",
        choices=("dmy", "mdy", "ymd"))
    abc: str | None = _option(
        None, "--abc", "Whether a is the constant or the quadratic term, in cost columns a, b, c.",
        choices=("constant-first", "quadratic-first"))
    loss_base_mva: float | None = _option(
        None, "--loss-base-mva MVA", "The MVA base of a B matrix whose file states none; use 1 if "
        "B is in 1/MW.", at_least=1e-9, at_most=1e9)
    ignore_columns: Names = _option((), "--ignore-columns LIST", "Columns to leave unread.")
    column: Names = _option(
        (), "--column HEADING=NAME", "Read the column HEADING as kronflow's column NAME. It may be "
        "repeated.")
    timezone: str | None = _option(
        None, "--timezone ZONE", "The time zone of stamps that have no offset, such as "
        "Europe/Berlin.")
    period_hours: float | None = _option(
        None, "--period-hours H", "The length of numbered periods in hours; by default 1.",
        at_least=1e-9, at_most=1e9)


@dataclass(frozen=True)
class CaseOptions:
    """Changes to a case. None leaves it as it is."""

    units: Data = _option(
        None, "--units FILE", "A table that adds or changes units: their limits, costs, ramps, "
        "zones or storage.")
    demand_mw: float | None = _option(
        None, "--demand MW", "The total demand on the units. A network's loads are scaled to match "
        "it.")
    load_scale: float | None = _option(
        None, "--load-scale X", "Scale the active and reactive power of all loads.", at_least=0)
    q_scale: float | None = _option(
        None, "--q-scale Y", "Scale the reactive power of loads by this factor instead.")
    loss: Data = _option(
        None, "--loss FILE", "Use this loss formula (B coefficients) in place of the case's "
        "losses.")
    ignore: Names = _option(
        (), "--ignore LIST", "Leave out any of losses, ramps, zones and valves.",
        choices=("losses", "ramps", "zones", "valves"))
    line_limits: bool | None = _option(
        None, "--no-line-limits", "Branch flow limits are enforced by default; --no-line-limits "
        "only reports overloads.")
    flow_limit: str | None = _option(
        None, "--flow-limit", "The quantity that branch ratings limit.",
        choices=("mva", "mw", "current"))
    enforce_q_limits: bool | None = _option(
        None, "--enforce-q-limits", "A unit at a reactive power limit gives up its voltage "
        "set-point (PV to PQ).")
    opf: bool | None = _option(
        None, "--opf", "Solve the full AC optimal power flow: optimise voltages, reactive power "
        "and HVDC transfers too, and enforce every limit.")
    emission_price: float | None = _option(
        None, "--emission-price X", "The price of a tonne of emissions.", *_SOLVING,
        at_least=0)
    emission_cap: float | None = _option(
        None, "--emission-cap T", "The cap on emissions in tonnes: in total for a schedule, and "
        "per hour for a dispatch.", *_SOLVING)
    reserve_mw: float | None = _option(
        None, "--reserve MW", "The spinning reserve to keep in every period.", *_SOLVING,
        at_least=0)


@dataclass(frozen=True)
class Settings:
    """The methods' own options. Each method reads those that concern it."""

    jacobian: str = _option(
        "newton", "--jacobian", "The Jacobian used for penalty factors, and by methods cfs and "
        "icfs.", "factors", *_SOLVING, choices=("newton", "fast-decoupled"))
    time_limit: float | None = _option(
        None, "--time-limit S", "Stop a search after S seconds, and return its best answer.",
        *_SOLVING, above=0)
    gap: float = _option(
        1e-6, "--gap X", "The relative gap at which a search stops, and an answer is proved.",
        *_SOLVING, at_least=0)
    seed: int = _option(
        0, "--seed N", "The random seed of a search or of samples.", "losses", *_SOLVING,
        at_least=0)
    max_rounds: int | None = _option(
        None, "--max-rounds N", "Give up after this many iterations.", *_SOLVING,
        at_least=1, at_most=1e9)
    sigma: float = _option(
        1.0, "--sigma X", "The factor sigma of the improved closed-form method, icfs.", *_SOLVING,
        above=0)
    step_mw: float = _option(
        1.0, "--step MW", "The step size of method sequential.", *_SOLVING, above=0)
    nu: float | None = _option(
        None, "--nu X", "The factor nu of method msl; by default a range of values is tried.",
        *_SOLVING, above=0)
    progress: Callable[[Progress], None] | None = _option(
        None, "", "Called with the state of a long run.")

    @property
    def decoupled(self) -> bool:
        return self.jacobian == "fast-decoupled"

    def report(self, task: str, done: float, total: float | None = None) -> None:
        if self.progress is not None:
            self.progress(Progress(task, done, total))


@dataclass(frozen=True)
class StudyOptions(Settings):
    """What the studies themselves are asked."""

    method: str = _option(
        "auto", "--method NAME", "The method, from `kronflow list`; auto chooses one. A loss "
        "formula is derived by taylor, kron or fit.", "dispatch", "losses", "curve", "schedule")
    trace: bool = _option(
        False, "--trace", "Show each iteration: lambda, outputs, penalty factors, loss and "
        "mismatch.", "dispatch")
    prove: bool = _option(
        False, "--prove", "Where the prices alone do not prove the optimum, or that there is no "
        "dispatch, also solve the semidefinite relaxation for a lower bound.",
        "dispatch", "audit", "schedule")
    export: str | None = _option(
        None, "--export FILE", "Write the solved case, as MATPOWER .m or .mat or pandapower .json.",
        "dispatch")
    overwrite: bool = _option(False, "--overwrite", "Replace files that already exist.", "dispatch")
    methods: Names = _option((), "--methods LIST", "Compare only these methods.", "compare")
    reference: BusName = _option(
        "slack", "--reference BUS", "The reference for loss factors and for the components of "
        "prices (LMPs).", "dispatch", "factors", words=("slack", "load"))
    at: Data = _option(
        None, "--at FILE", "The dispatch to study. By default the optimum, but for penalty factors "
        "the base case (stock) if there is one.", "factors", "losses", "contingencies",
        words=("stock", "optimum"))
    outages: Names = _option(
        (), "--outages LIST", "What to take out, one at a time; by default the branches.",
        "contingencies", words=("branches", "units", "dclines", "all"))
    secure: Names = _option(
        (), "--secure LIST", "Require branches to be within their emergency ratings after each of "
        "these outages.", "dispatch", "audit", words=("branches", "dclines"))
    emergency: float | None = _option(
        None, "--emergency X", "After an outage, allow X times the normal rating; by default the "
        "case's emergency rating.", "contingencies", "dispatch", "audit", above=0)
    emergency_vm: Range | None = _option(
        None, "--emergency-vm LOW,HIGH", "The range of bus voltages after an outage, in pu. "
        "--secure enforces it, with --opf.", "contingencies", "dispatch", "audit", at_most=2)
    drop_unsecurable: bool = _option(
        False, "--drop-unsecurable", "Secure the outages that can be, and list the others.",
        "dispatch")
    profile: Data = _option(
        None, "--profile FILE", "Loads, prices and available output over time; own is the case's. "
        "Repeat it to join several by time.", *_OVER_TIME, words=("own",))
    start: Time = _option(
        None, "--start TIME", "Use the profile from this time, such as 2025-07-01.", *_OVER_TIME)
    end: Time = _option(
        None, "--end TIME", "Use the profile up to this time, which is excluded.", *_OVER_TIME)
    period: Time = _option(
        None, "--period LABEL", "Study one period of the profile; peak has the highest demand.",
        *_IN_ONE_PERIOD, words=("peak",))
    commit: bool = _option(
        False, "--commit", "Unit commitment: also decide which generators run. --gap is then 1e-3 "
        "unless given.", "schedule", "audit")
    window: int | None = _option(
        None, "--window N", "The length of the rolling horizon: the most periods to optimise at "
        "once.", "schedule", at_least=2, at_most=1e9)
    first_loss_mw: float | None = _option(
        None, "--first-loss MW", "The loss in the first period, for method direct.", "schedule",
        at_least=0)
    full_check: bool = _option(
        False, "--full-check", "Run pandapower on every period or outage, not on a sample.",
        "audit", "schedule", "dispatch", "contingencies")
    tolerance_mw: float | None = _option(
        None, "--tolerance MW", "The violation to tolerate; by default, the rounding of the given "
        "outputs.", "audit", at_least=0)
    points: int = _option(
        41, "--points N", "The number of evenly spaced demands, or emission caps, to solve.",
        "curve", at_least=2, at_most=100_000)
    emissions: bool = _option(
        False, "--emissions", "Trace cost against emissions, at the case's demand.", "curve")
    spread: float = _option(
        0.2, "--spread X", "Test and fit with all outputs scaled by 1 +- X, and each by a further "
        "1 +- X.", "losses", above=0, at_most=1)
    samples: int = _option(
        200, "--samples N", "The number of AC power flows to test the formula against.", "losses",
        at_least=1, at_most=1_000_000)
    base_mva: float | None = _option(
        None, "--base-mva MVA", "Print and save per unit on this base; the data stay in MW.",
        "losses", above=0)

    @property
    def concerns_outages(self) -> bool:
        return bool(self.secure or self.emergency or self.emergency_vm or self.drop_unsecurable)
# fmt: on


DEFAULT_OPTIONS = ReadOptions()
OPTIONS = {
    f.name: replace(
        f.metadata["option"], name=f.name, kind=str(f.type).split(" |")[0], default=f.default
    )
    for group in (StudyOptions, CaseOptions, ReadOptions)
    for f in fields(group)
}


def names_in(group: Any) -> Names:
    return tuple(f.name for f in fields(group))


def options_of(study: str) -> list[Option]:
    """A study's own options first, then those that every study takes."""
    taken = [option for option in OPTIONS.values() if study in (option.studies or (study,))]
    return sorted(taken, key=lambda option: (not option.studies, option.name in names_in(Settings)))
