"""Network-aware economic dispatch, checked by AC power flow."""

import importlib
from typing import TYPE_CHECKING, Any

from kronflow.studies.registry import STUDIES as _STUDIES

if TYPE_CHECKING:
    from kronflow.grid.case import Case
    from kronflow.model.errors import ConvergenceError, InfeasibleError, InputError, KronflowError
    from kronflow.model.result import Result
    from kronflow.studies.audit.study import audit
    from kronflow.studies.compare import compare
    from kronflow.studies.contingencies import contingencies
    from kronflow.studies.curve import cost_curve
    from kronflow.studies.dispatch.study import dispatch
    from kronflow.studies.factors import penalty_factors
    from kronflow.studies.load import load
    from kronflow.studies.loss_formula.study import loss_formula
    from kronflow.studies.scenarios.run import run
    from kronflow.studies.schedule.study import schedule

__version__ = "0.1.0"
__all__ = [
    "Case",
    "ConvergenceError",
    "InfeasibleError",
    "InputError",
    "KronflowError",
    "Result",
    "audit",
    "compare",
    "contingencies",
    "cost_curve",
    "dispatch",
    "load",
    "loss_formula",
    "penalty_factors",
    "run",
    "schedule",
]

# Names are imported on first use, so that the command line starts at once.
_HOMES = {
    "model.errors": ("ConvergenceError", "InfeasibleError", "InputError", "KronflowError"),
    "model.result": ("Result",),
    "grid.case": ("Case",),
    "studies.load": ("load",),
    "studies.scenarios.run": ("run",),
    **{f"studies.{study.module}": (study.function_name,) for study in _STUDIES.values()},
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
