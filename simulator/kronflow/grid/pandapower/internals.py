"""The one place that touches pandapower's private model: it yields admittances and injections."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandapower
import pandas as pd
from pandapower import auxiliary, pandapowerNet
from scipy import sparse

from kronflow.grid.circuit import Links
from kronflow.grid.pandapower.frames import numbers
from kronflow.model.errors import InputError, KronflowError, name_some
from kronflow.model.types import Complexes, Floats, Ints

_TESTED_VERSION = "3.5.6"
_SHORT_LOOPS = ("set_elements_oos", "set_isolated_buses_oos")


def moved_internals(cause: object) -> KronflowError:
    return KronflowError(
        f"kronflow cannot work with pandapower {pandapower.__version__}, whose internals have "
        f'changed ({cause}). Your network is not at fault. Run: pip install "pandapower=='
        f'{_TESTED_VERSION}", or upgrade kronflow.'
    )


try:
    from pandapower.auxiliary import _add_auxiliary_elements, _init_runpp_options
    from pandapower.network_structure import get_structure_dict
    from pandapower.pd2ppc import _pd2ppc
    from pandapower.pypower import idx_brch, idx_bus, idx_gen
    from pandapower.pypower.makeYbus import branch_vectors
    from pandapower.results import get_relevant_elements, reset_results
except ImportError as error:
    raise moved_internals(error) from error

_CACHES = ("_ppc", "_ppc0", "_ppc1", "_ppc2", "_ppc_opf", "_is_elements")
_WRITTEN_EVEN_IF_EMPTY = ("bus_dc", "source_dc")


@dataclass(frozen=True, eq=False)
class Electrical:
    """A net as nodes and links, in MVA. What is out of service has the number -1."""

    links: Links
    shunts: Complexes
    injections: Complexes
    """Of all elements that do not control a voltage."""
    source_vm_pu: Floats
    """At the inner nodes of xwards; NaN elsewhere."""
    node_of_bus: Ints
    """By position in `net.bus`."""
    link_of: dict[str, Ints]
    """By table, then by position in it; a trafo3w has all hv, then all mv, then all lv links."""


def empty_net() -> pandapowerNet:
    """As from `create_empty_network`, which takes longer than reading a small case."""
    net = copy.copy(_empty_net())
    for name, value in net.items():
        net[name] = (
            value.copy(deep=False) if isinstance(value, pd.DataFrame) else copy.deepcopy(value)
        )
    return net


@cache
def _empty_net() -> pandapowerNet:
    fields, index = get_structure_dict(), pd.Index([], dtype=np.int64)
    for name, types in fields.items():
        if isinstance(types, dict):
            columns = {column: _empty_column(dtype) for column, dtype in types.items()}
            fields[name] = pd.DataFrame(columns, index)
    net = pandapowerNet(fields)
    for element in ("load", "sgen", "storage"):
        net[f"_empty_res_{element}_3ph"] = net[f"_empty_res_{element}"]
    pandapower.add_basic_std_types(net)
    for mode in ("pf", "se", "sc", "pf_3ph"):
        reset_results(net, mode)
    net["user_pf_options"] = {}
    return net


@cache
def _empty_column(dtype: Any) -> Any:
    return pd.Series([], dtype=object).astype(dtype).values


def working_copy(net: pandapowerNet, tables: Collection[str] | None = None) -> pandapowerNet:
    """A net that pandapower may run on. It shares all but `tables` (default: none) with `net`."""
    clone = copy.copy(net)
    for name, value in net.items():
        if name in _CACHES:
            clone[name] = None
        elif isinstance(value, dict):
            clone[name] = dict(value)
        elif isinstance(value, pd.DataFrame) and (tables is None or name in tables):
            # Each run gets new result tables, so the old ones are never written to.
            shared = name.startswith(("_empty", "res_")) and name != "res_bus"
            clone[name] = value if shared else value.copy(deep=len(value.index) > 0)
    clone["user_pf_options"] = {}
    return clone


@contextmanager
def new_result_tables(net: pandapowerNet) -> Iterator[None]:
    """Give the net blank result tables, which `runpp` then fills in place of making its own.

    `runpp` writes one column at a time, and pandas does that three times as fast in a table whose
    columns are separate arrays.
    """
    for element in get_relevant_elements():
        index, name = net[element].index, f"res_{element}"
        if len(index) or element in _WRITTEN_EVEN_IF_EMPTY:
            columns = net[f"_empty_{name}"].columns if f"_empty_{name}" in net else ()
            blank = {column: np.full(len(index), np.nan) for column in columns}
            net[name] = pd.DataFrame(blank, index, copy=False)
    net["user_pf_options"] = {"init_results": True}
    try:
        yield
    finally:
        net["user_pf_options"] = {}


@contextmanager
def quietly() -> Iterator[None]:
    """Silence pandapower's deprecation and arithmetic warnings, which our users cannot act on."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", DeprecationWarning)
        warnings.simplefilter("ignore", FutureWarning)
        # Two short loops of its conversion start numba, which costs far more than they do.
        jitted: dict[str, Any] = {name: getattr(auxiliary, name, None) for name in _SHORT_LOOPS}
        jitted = {name: loop for name, loop in jitted.items() if hasattr(loop, "py_func")}
        vars(auxiliary).update({name: loop.py_func for name, loop in jitted.items()})
        try:
            yield
        finally:
            vars(auxiliary).update(jitted)


def electrical_model(net: pandapowerNet) -> Electrical:
    """Convert the net as `runpp` would, but keep islands that have no slack."""
    try:
        return _converted(net)
    except KronflowError:
        raise
    except Exception as error:  # pandapower reports bad data with many kinds of exception.
        _require_working_conversion()
        raise InputError(
            f"pandapower cannot convert this net ({type(error).__name__}: {error}). "
            "Run pandapower's diagnostic on it."
        ) from error


def _require_working_conversion() -> None:
    """If the plainest of nets fails too, the fault is not the user's."""
    net = pandapower.create_empty_network()
    pandapower.create_ext_grid(net, pandapower.create_buses(net, 2, 20)[0])
    pandapower.create_line_from_parameters(net, 0, 1, 1, 0.1, 0.1, 0, 1)
    try:
        _converted(net)
    except Exception as error:
        raise moved_internals(repr(error)) from error


@quietly()
def _converted(net: pandapowerNet) -> Electrical:
    scratch = working_copy(net, ("gen", "ext_grid"))
    _init_runpp_options(
        scratch,
        algorithm="nr",
        calculate_voltage_angles=True,
        init="flat",
        max_iteration="auto",
        tolerance_mva=1e-8,
        trafo_model="t",
        trafo_loading="current",
        enforce_p_lims=False,
        enforce_q_lims=False,
        check_connectivity=False,
        voltage_depend_loads=False,
        lightsim2grid=False,
        numba=False,
    )
    _add_auxiliary_elements(scratch)
    # Set-points are read from the units. Here, clashing ones would only stop the conversion.
    for name, columns in (("gen", {"slack": True}), ("ext_grid", {"va_degree": 0.0})):
        for column, value in (columns | {"vm_pu": 1.0}).items():
            scratch[name][column] = value
    scratch["_pd2ppc_lookups"] = {
        name: np.array([], dtype=np.int64)
        for name in ("bus", "bus_dc", "ext_grid", "gen", "branch", "branch_dc")
    }
    _, model = _pd2ppc(scratch)
    bus, gen, base_mva = model["bus"].real, model["gen"].real, model["baseMVA"]
    lookups, size = scratch["_pd2ppc_lookups"], len(bus)

    in_service = model["internal"]["branch_is"]
    numbers = np.where(in_service, np.cumsum(in_service) - 1, -1)
    link_of = {name: numbers[a:b] for name, (a, b) in dict(lookups["branch"]).items()}
    nodes = lookups["bus"][scratch["bus"].index.to_numpy()]
    source_vm_pu = np.full(size, np.nan)
    source_vm_pu[gen[:, idx_gen.GEN_BUS].astype(np.intp)] = gen[:, idx_gen.VG]
    source_vm_pu[nodes[nodes < size]] = np.nan
    return Electrical(
        links=_links(model["branch"].real, base_mva, link_of, scratch),
        shunts=bus[:, idx_bus.GS] + 1j * bus[:, idx_bus.BS],
        injections=-bus[:, idx_bus.PD] - 1j * bus[:, idx_bus.QD],
        source_vm_pu=source_vm_pu,
        node_of_bus=np.where(nodes < size, nodes, -1),
        link_of=link_of,
    )


def last_admittances(solved: pandapowerNet) -> sparse.csr_array:
    """The Ybus of the net's last `runpp`, in MVA."""
    try:
        return sparse.csr_array(solved["_ppc"]["internal"]["Ybus"] * solved["sn_mva"])
    except (KeyError, TypeError) as error:
        raise moved_internals(repr(error)) from error


def lowest_vm_pu(solved: pandapowerNet) -> float:
    """In the net's last `runpp`, hidden buses included."""
    try:
        return float(np.nanmin(solved["_ppc"]["bus"][:, idx_bus.VM].real))
    except (KeyError, TypeError) as error:
        raise moved_internals(repr(error)) from error


def _links(branch: Floats, base_mva: float, link_of: dict[str, Ints], net: pandapowerNet) -> Links:
    columns = [idx_brch.BR_R, idx_brch.BR_X, idx_brch.BR_B, idx_brch.BR_G]
    values = branch[:, [*columns, idx_brch.TAP, idx_brch.SHIFT]]
    unusable = np.asarray(~np.isfinite(values).all(axis=1) | ~values[:, :2].any(axis=1))
    if unusable.any():
        names = []
        for table, links in link_of.items():
            index = net[table].index
            if table == "switch":
                index = index[net["_impedance_bb_switches"]]
            for row in np.flatnonzero((links >= 0) & unusable[links]):
                names.append(f"{table} {index[row % len(index)]}")
        raise InputError(
            f"The impedance of {name_some(names)} is zero or not a number. Give it one, or join "
            "the buses with a closed bus-bus switch.",
            elements=names,
        )
    y_tt, y_ff, y_ft, y_tf = branch_vectors(branch, len(branch))
    # An asymmetric impedance can hide a further phase shift. Its admittances tell that only to
    # within 180 degrees, so the builder states it in a column.
    declared = np.radians(branch[:, idx_brch.SHIFT])
    if "impedance" in link_of:
        links = link_of["impedance"]
        stated = numbers(net["impedance"], "shift_degree", 0.0)
        declared[links[links >= 0]] = np.radians(stated[links >= 0])
    shift_rad = declared + np.angle(y_ft / y_tf * np.exp(-2j * declared)) / 2
    ends = branch[:, [idx_brch.F_BUS, idx_brch.T_BUS]].T.astype(np.intp)
    own, mutual = base_mva * np.array([y_ff, y_tt]), base_mva * np.array([y_ft, y_tf])
    return Links(ends, own, mutual, shift_rad, np.outer([-np.inf, np.inf], np.ones(len(branch))))
