"""Random changes to an odd net, made by hand and by every route, and the answers compared.

The edits by hand follow docs/modelled.md with pandapower's own topology, and use no code of ours.
"""

import copy
from dataclasses import dataclass, field, replace
from functools import partial

import networkx as nx
import numpy as np
import pandapower as pp
import pandapower.topology as topology
import pandas as pd

import kronflow as kf
from kronflow.studies.scenarios.changes import changed
from odd_nets import UNIT_TABLES, branches_of, odd_net, units_of

STAND_IN = 1000
"""From this index on, a gen has no output, and only makes its island count as supplied."""


@dataclass
class Changes:
    load_scale: float = 1.0
    q_scale: float = 1.0
    loads: dict = field(default_factory=dict)
    """MW by index, before the scale."""
    c1: dict = field(default_factory=dict)
    p_max_mw: dict = field(default_factory=dict)
    units: dict = field(default_factory=dict)
    """Statuses by label, as for the branches and DC lines below."""
    branches: dict = field(default_factory=dict)
    loading_percent: dict = field(default_factory=dict)

    def only(self, *names):
        return Changes(**{name: getattr(self, name) for name in names})


def random_changes(net, random):
    def some(labels, chance, value):
        count = min(random.binomial(2, chance), len(labels))
        return {labels[k]: value() for k in random.choice(len(labels), count, replace=False)}

    generators = [label for label in units_of(net) if label.startswith(("gen", "sgen", "ext"))]
    loads = net.load.index[net.load.in_service & ~net.load.controllable].tolist()
    dc_lines = [f"dcline {index}" for index in net.dcline.index]
    lines = [label for label in branches_of(net) if label.startswith("line")]
    return Changes(
        *random.uniform(0.6, 1.3, 2).tolist(),
        loads=some(loads, 0.4, lambda: random.uniform(1, 15)),
        c1=some(generators, 0.4, lambda: random.uniform(10, 50)),
        p_max_mw=some(generators[1:], 0.3, lambda: random.uniform(3, 8)),
        units=some(units_of(net), 0.5, bool) | some(units_of(net, False), 0.5, lambda: True),
        branches=some(branches_of(net) + dc_lines, 0.5, bool)
        | some(branches_of(net, False), 0.5, lambda: True),
        loading_percent=some(lines, 0.3, lambda: random.uniform(30, 70)),
    )


def by_hand(net, changes, without_network=False):
    net = copy.deepcopy(net)
    plain = ~net.load.controllable.astype(bool)
    for index, p_mw in changes.loads.items():
        net.load.loc[index, "p_mw"] = p_mw / net.load.scaling[index]
    net.load.loc[plain, "p_mw"] *= changes.load_scale
    net.load.loc[plain, "q_mvar"] *= changes.q_scale
    for label, c1 in changes.c1.items():
        table, index = _element(label)
        own = (net.poly_cost.et == table) & (net.poly_cost.element == index)
        net.poly_cost.loc[own, "cp1_eur_per_mw"] = c1
    _set(net, "max_p_mw", changes.p_max_mw)
    _set(net, "max_loading_percent", changes.loading_percent)
    statuses = changes.units | changes.branches
    _set(net, "in_service", {label: True for label, status in statuses.items() if status})
    before = copy.deepcopy(net)
    _set(net, "in_service", statuses)
    _resolve_supply(net, before, without_network)
    return net


def _element(label):
    table, index = label.split()[:2]
    return table, int(index)


def _set(net, column, values):
    for label, value in values.items():
        table, index = _element(label)
        net[table].loc[index, column] = value


def _running(net, table, buses):
    return net[table][net[table].in_service & net[table].bus.isin(buses)]


def _slack_buses(net, buses):
    gens = _running(net, "gen", buses)
    return [*_running(net, "ext_grid", buses).bus, *gens.bus[gens.slack]]


def _has_load(net, buses):
    units = [u for u in map(_element, units_of(net)) if net[u[0]].bus[u[1]] in buses]
    consumers = [(t, k) for t, k in units if t in ("storage", "load") or net[t].min_p_mw[k] < 0]
    lines = net.dcline[net.dcline.in_service]
    wards_mw = [*_running(net, "ward", buses).ps_mw, *_running(net, "xward", buses).ps_mw]
    sources = sum(
        not unit.controllable for unit in _running(net, "sgen", buses).itertuples()
    ) + sum(np.less(wards_mw, 0))
    sources += lines.to_bus.isin(buses).sum()
    loads = (~_running(net, "load", buses).controllable.astype(bool)).sum() + sum(
        np.greater(wards_mw, 0)
    )
    return loads or lines.from_bus.isin(buses).any() or (consumers and len(units) + sources > 1)


def _resolve_supply(net, before, without_network):
    """Give each part that can run alone a slack, and stop the others."""

    def parts(net):
        return list(nx.connected_components(topology.create_nxgraph(net, include_dclines=False)))

    supplied = [part for part in parts(before) if _slack_buses(before, part)]
    references = [_slack_buses(before, part)[0] for part in supplied]
    own = [part for part in parts(net) if any(part <= whole for whole in supplied)]
    for part in own:
        if not _slack_buses(net, part) and len(gens := _running(net, "gen", part)):
            beside = gens.index[gens.bus.isin(references)]
            net.gen.loc[(beside if len(beside) else gens.index)[0], "slack"] = True
    # Without the network, other units go on where all that held a voltage are out.
    unheld = [
        part
        for part in own
        if without_network and not _slack_buses(net, part) and _goes_on(net, before, part)
    ]
    while True:
        running = [part for part in own if _slack_buses(net, part) or part in unheld]
        buses = set().union(*running)
        net.dcline["in_service"] &= net.dcline.from_bus.isin(buses) & net.dcline.to_bus.isin(buses)
        if not (stopping := [part for part in running if not _has_load(net, part)]):
            break
        unheld = [part for part in unheld if part not in stopping]
        for table in UNIT_TABLES[:2]:
            net[table].loc[net[table].bus.isin(set().union(*stopping)), "in_service"] = False
    for part in unheld:
        pp.create_gen(
            net, min(part), 0, slack=True, min_p_mw=0, max_p_mw=0, index=STAND_IN + min(part)
        )


def _goes_on(net, before, part):
    had_one = any(len(_running(before, table, part)) for table in UNIT_TABLES[:2])
    return had_one and any(net[t].bus[k] in part for t, k in map(_element, units_of(net)))


def unit_table(changes):
    columns = {"c1": changes.c1, "p_max_mw": changes.p_max_mw, "in_service": changes.units}
    table = pd.DataFrame(columns).rename_axis("unit").reset_index()
    return table if len(table) else None


def option_routes(base, changes, random, model):
    """What flags can change, in one call and in several. `model` are further options of a case."""
    changes = changes.only("load_scale", "q_scale", "c1", "p_max_mw", "units")
    options = {"units": unit_table(changes), "load_scale": changes.load_scale}
    options |= {"q_scale": changes.q_scale, **model}

    def call_by_call():
        case = base
        for name in random.permutation(list(options)).tolist():
            try:
                case = kf.load(case, **{name: options[name]})
            except kf.InfeasibleError:  # Only without its network can it lose all voltage control.
                case = kf.load(kf.load(case, **model), **{name: options[name]})
        return case

    return changes, {"one call": lambda: kf.load(base, **options), "several calls": call_by_call}


def scenario_routes(base, changes, random, model):
    changes = copy.copy(changes)
    changes.branches = {k: on for k, on in changes.branches.items() if not on and "dc" not in k}
    returning = Changes(units={label: on for label, on in changes.units.items() if on})
    unit = {label: {"c1": c1} for label, c1 in changes.c1.items()}
    for label, p_max_mw in changes.p_max_mw.items():
        unit.setdefault(label, {})["p_max_mw"] = p_max_mw
    settings = {
        "units": unit_table(returning),
        "unit": unit,
        "load": {str(index): {"p_mw": p_mw} for index, p_mw in changes.loads.items()},
        "load_scale": changes.load_scale,
        "q_scale": changes.q_scale,
        "units_out": [label for label, on in changes.units.items() if not on],
        "branches_out": list(changes.branches),
        "branch": {k: {"max_loading_percent": x} for k, x in changes.loading_percent.items()},
    }
    return changes, {"scenario": lambda: changed(base, settings | model)}


def profile_of(net, changes):
    """Two periods, of which the second has the changes."""
    loads = net.load[net.load.in_service & ~net.load.controllable]
    columns = {}
    for index, load in loads.iterrows():
        p_mw, q_mvar = load.p_mw * load.scaling, load.q_mvar * load.scaling
        columns[f"p_load_mw:{index}"] = [p_mw, changes.load_scale * changes.loads.get(index, p_mw)]
        columns[f"q_load_mvar:{index}"] = [q_mvar, changes.q_scale * q_mvar]
    for quantity, values in (
        ("c1", changes.c1),
        ("available_mw", changes.p_max_mw),
        ("in_service", changes.units | changes.branches),
    ):
        columns |= {f"{quantity}:{k}": [np.nan, float(x)] for k, x in values.items()}
    return pd.DataFrame(columns)


def _dispatch(case):
    result = kf.dispatch(case)
    outputs = result.units.p_mw[[_element(label)[1] < STAND_IN for label in result.units.index]]
    found = {"cost": result.cost, "demand": result.demand_mw, "outputs": outputs}
    found["curtailed"] = result.curtailed_mw
    if case.network is not None:
        found |= {"voltages": result.buses.vm_pu, "prices": result.buses.price}
        found["audit"] = kf.audit(case, result).cost
    return found


def _schedule(case):
    result = kf.schedule(case, pd.DataFrame({"load_scale": [0.8, 1.05]}))
    curtailed = [result.curtailed_mwh, result.curtailed_by_network_mwh]
    return {"cost": result.cost, "demand": result.periods.demand_mw, "curtailed": curtailed}


def _contingencies(case):
    outages = kf.contingencies(case, outages="all").outages.reset_index()
    outages = outages.set_index(outages.columns[0]).sort_index()
    return {"loading": outages.max_loading_percent, "voltage": outages.min_vm_pu}


def _curve(case):
    curve = kf.cost_curve(case, points=3).points.reset_index().dropna(subset="cost")
    return {"demand": curve.demand_mw.to_numpy(), "cost": curve.cost.to_numpy()}


STUDIES = {
    "dispatch": _dispatch,
    "schedule": _schedule,
    "compare": lambda case: {"cost": kf.compare(case, methods="auto").methods.cost.to_numpy()},
    "curve": _curve,
    "factors": lambda case: {
        "factors": kf.penalty_factors(case, at="optimum").units.penalty_factor
    },
    "losses": lambda case: {"loss": kf.loss_formula(case, samples=2).loss_mw},
    "contingencies": _contingencies,
}
NEED_A_NETWORK = ("factors", "losses", "contingencies")
MODELS = [
    {},
    {"opf": True},
    {"ignore": "losses"},
    {},
    {"enforce_q_limits": True, "flow_limit": "mw"},
]
"""Options that change the problem."""


def outcome(study, make_case):
    try:
        return study(make_case())
    except (kf.InfeasibleError, kf.ConvergenceError):
        return None
    except kf.InputError as error:
        if "has no slack" not in str(error):
            raise
        return None


def require_same(ours, theirs, what):
    assert (ours is None) == (theirs is None), f"{what}: only one of the two has an answer"
    for name, expected in (theirs or {}).items():
        found = ours[name]
        if isinstance(expected, pd.Series):
            assert sorted(found.index) == sorted(expected.index), f"{what}: {name}"
            found = found[expected.index]
        tolerance = 1e-6 if name in ("cost", "demand", "audit") else 2e-3
        found, expected = np.asarray(found, float), np.asarray(expected, float)
        np.testing.assert_allclose(found, expected, tolerance, tolerance, err_msg=f"{what}: {name}")


def compare_routes(seed):
    """Raises where a route differs from the edited net. Returns how many answers were compared.

    The seed also chooses the model and the study, so that 35 seeds in a row have every pair.
    """
    net, random, model = odd_net(seed), np.random.default_rng(seed), MODELS[seed % len(MODELS)]
    if "enforce_q_limits" in model and len(net.storage):  # A schedule refuses that pair by name.
        model = {"flow_limit": "mva"}
    names = [name for name in STUDIES if "ignore" not in model or name not in NEED_A_NETWORK]
    name, changes = names[seed % len(names)], random_changes(net, random)
    base, answers = kf.load(net), 0
    for routes_of in (option_routes, scenario_routes):
        made, routes = routes_of(base, changes, random, model)
        edited = by_hand(net, made, "ignore" in model)
        expected = outcome(STUDIES[name], partial(kf.load, edited, **model))
        for route, make_case in routes.items():
            require_same(outcome(STUDIES[name], make_case), expected, f"{seed}, {route}, {name}")
            answers += expected is not None
    return answers + _compare_profile(seed, net, kf.load(base, **model), changes, model)


def _compare_profile(seed, net, case, changes, model):
    """Each period of a schedule against the dispatch of its own net."""
    changes, what = replace(changes, loading_percent={}), f"{seed}, profile"
    profile, edited = profile_of(net, changes), by_hand(net, changes, "ignore" in model)
    # A reserve makes one problem of all periods, which are otherwise solved apart.
    tie = {"reserve_mw": 0} if seed % 2 and "enforce_q_limits" not in model else {}
    day = outcome(partial(kf.schedule, profile=profile, **tie), lambda: case)
    singles = [
        outcome(kf.dispatch, make) for make in (lambda: case, partial(kf.load, edited, **model))
    ]
    assert (day is None) == (None in singles), f"{what}: only one of the two has an answer"
    if day is None:
        return 0
    # Each bound must hold for the answer that the other route found.
    total = sum(single.cost for single in singles)
    for bound, cost in [
        (day.lower_bound, total),
        *zip((s.lower_bound for s in singles), day.periods.cost, strict=True),
    ]:
        assert bound is None or bound <= cost + 1e-6 * abs(cost), f"{what}: a false lower bound"
    for t, single in enumerate(singles):
        ours = {"cost": day.periods.cost.iloc[t], "demand": day.periods.demand_mw.iloc[t]}
        theirs = {"cost": single.cost, "demand": single.demand_mw}
        ours["outputs"] = day.outputs.iloc[t]
        theirs["outputs"] = single.units.p_mw.reindex(day.outputs.columns, fill_value=0.0)
        if "ignore" not in model:
            ours["voltages"], theirs["voltages"] = day.voltages.iloc[t], single.buses.vm_pu
        if "opf" in model:  # Any voltage is optimal at a bus that has no branch left.
            ends = single.branches.loc[single.branches.in_service, ["from_bus", "to_bus"]]
            joined = single.buses.index.isin(ends.to_numpy().ravel()) | single.buses.vm_pu.isna()
            ours["voltages"], theirs["voltages"] = (v["voltages"][joined] for v in (ours, theirs))
        require_same(ours, theirs, f"{what}, period {t}")
    # The same period, from the profile split into two and joined again.
    halves = [profile.iloc[:, k::2].assign(period=[1, 2]) for k in (0, 1)]
    alone = kf.dispatch(case, profile=halves, period=2)
    ours, theirs = ({"cost": r.cost, "outputs": r.units.p_mw} for r in (alone, singles[1]))
    theirs["outputs"] = theirs["outputs"][
        [_element(u)[1] < STAND_IN for u in singles[1].units.index]
    ]
    require_same(ours, theirs, f"{what}, one period")
    if seed % 3 == 0:
        assert kf.audit(case, day, profile=profile).ok, what
    return len(singles)
