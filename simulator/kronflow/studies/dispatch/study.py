"""The cheapest dispatch of one period."""

from __future__ import annotations

import time
from dataclasses import replace
from typing import Any

import numpy as np

from kronflow.grid.case import Case
from kronflow.model.errors import ConvergenceError, InfeasibleError, InputError
from kronflow.model.fleet import Fleet
from kronflow.model.options import StudyOptions
from kronflow.model.result import Result
from kronflow.model.trace import trace_table
from kronflow.model.wording import naming
from kronflow.network.methods import choose_method, method_notes
from kronflow.studies.dispatch.on_fleet import on_fleet
from kronflow.studies.load import Source, prepare_study
from kronflow.studies.proof.fleet import judge_fleet_infeasibility, proved_without_network
from kronflow.studies.registry import documented
from kronflow.studies.requirements import has_requirements, one_period


@documented("dispatch")
def dispatch(case: Source, **options: Any) -> Result:
    """Find the least-cost dispatch of one period and its prices, and check it.

    By default this is the economic dispatch with AC losses and line limits, at fixed voltage
    set-points. With `opf` it is the AC optimal power flow, and with `secure` it is also N-1 secure.

    Args:
        case: A file, a name, a pandapower net, or anything else that `load` takes.

    Returns:
        A `Result`, with `cost`, `status`, `check`, and the tables `units`, `buses` and `branches`.

    Raises:
        InputError: The case or an option is wrong, or asks for something that is not modelled.
        InfeasibleError: No dispatch meets the demand within the limits. Its `diagnosis` says why.
        ConvergenceError: The method did not converge, or its answer failed the check.
    """
    prepared, given = prepare_study("dispatch", case, options)
    if given.export is None:
        return dispatch_case(prepared, given)
    from kronflow.io.solved_case import export_case, require_exportable

    require_exportable(prepared, given.export, overwrite=given.overwrite)
    result = dispatch_case(prepared, given)
    notes = export_case(result.to_pandapower(), prepared, given.export, overwrite=given.overwrite)
    return replace(result, notes=(*result.notes, *notes))


def dispatch_case(prepared: Case, settings: StudyOptions) -> Result:
    prepared.require_costs()
    if prepared.network is None and settings.reference != "slack":
        prepared.require_network("--reference")
    began = time.monotonic()
    try:
        if has_requirements(prepared):
            from kronflow.studies.dispatch.required import dispatch_required

            result = dispatch_required(prepared, settings, _plain)
        else:
            result = _plain(prepared, settings)
    except (InfeasibleError, ConvergenceError) as error:
        if prepared.network is None:
            judge_fleet_infeasibility(error, one_period(prepared), 0)
        else:
            from kronflow.studies.proof.infeasible import judge_infeasibility

            judge_infeasibility(error, prepared, one_period(prepared), settings, began)
        raise
    result.check.require_passed(result.method, result.history)
    if prepared.network is None:
        result = proved_without_network(result, settings)
    else:
        from kronflow.studies.proof.dispatch import proved_dispatch

        result = proved_dispatch(prepared, result, settings, began)
    if settings.trace:
        result = replace(
            result, trace_table=trace_table(result.history, result.fleet.labels, prepared.loss)
        )
    return result


def _plain(prepared: Case, settings: StudyOptions) -> Result:
    method = settings.method
    if settings.decoupled and method == "auto":
        prepared.require_network("--jacobian")
        method = "cfs"
    units = prepared.fleet.priced(prepared.emission_price).ramp_window()
    method = choose_method(method, units, prepared.network is not None, prepared.opf)
    prepared = replace(prepared, notes=(*prepared.notes, *method_notes(method, settings)))
    if settings.concerns_outages:
        from kronflow.studies.dispatch.secure import secure_dispatch

        return secure_dispatch(prepared, method, settings)
    if prepared.network is None:
        return on_fleet(prepared, method, settings)
    from kronflow.studies.dispatch.on_network import on_network

    return on_network(prepared, method, settings)


def finite_window(case: Case) -> Fleet:
    """The units as a fleet solver takes them: narrowed by their ramps, with finite ranges."""
    window = case.fleet.ramp_window()
    open_ended = window.names(~np.isfinite(window.p_max_mw - window.p_min_mw))
    if open_ended:
        raise InputError(
            f"{case.name}: without a network, {naming(open_ended, 'unit[|s] {} need[s|]')} a "
            "minimum and a maximum output. Give them in the net or with --units.",
            elements=open_ended,
        )
    return window
