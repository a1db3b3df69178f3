"""Results to draw. They are solved once, and no test changes them."""

import csv

import pandapower as pp
import pytest

import kronflow as kf

AWKWARD_NAMES = (
    '<img src="x.png"><script>document.title="ran"</script>',
    r"$\frac{$ 5 & $x^2$",
    "_hidden",
    "三峡水电站 एक محطة",
    "bell\x07\x1b[31m\uffff",
    "Kraftwerk" * 30 + "7",
)


@pytest.fixture(scope="session")
def awkward_names():
    return AWKWARD_NAMES


@pytest.fixture(scope="session")
def congested():
    return kf.dispatch("ieee30", load_scale=1.3)


@pytest.fixture(scope="session")
def awkward_case(tmp_path_factory):
    """A ring whose buses, units and branches all have the awkward names. One branch binds."""
    folder, names = tmp_path_factory.mktemp("cases") / "R&D $1$ 'case'", AWKWARD_NAMES
    tables = {
        "buses": [("bus", "p_load_mw", "q_load_mvar"), *((name, 30, 5) for name in names)],
        "branches": [
            ("branch", "from_bus", "to_bus", "r_pu", "x_pu", "limit_mw"),
            *(
                (n, n, names[(k + 1) % 6], 0.01, 0.05, 30 if k == 5 else 90)
                for k, n in enumerate(names)
            ),
        ],
        "units": [
            ("unit", "bus", "vm_pu", "p_min_mw", "p_max_mw", "c0", "c1", "c2"),
            *((name, name, 1.02, 5, 120, 0, 10 + k, 0.02) for k, name in enumerate(names)),
        ],
    }
    folder.mkdir()
    for name, rows in tables.items():
        with (folder / f"{name}.csv").open("w", encoding="utf-8", newline="") as file:
            csv.writer(file).writerows(rows)
    return kf.load(folder)


@pytest.fixture(scope="session")
def patchwork_net():
    """Two islands, a dead bus, twin lines, an open one, a coupler, a trafo3w and a consumer."""
    net = pp.create_empty_network()
    for bus, kv in zip(
        (10, 3, 7, 8, 20, 21, 30, 31, 40), (110,) * 4 + (20, 10, 110, 110, 110), strict=True
    ):
        pp.create_bus(net, kv, index=bus)
    for a, b, live in ((10, 3, True), (3, 10, True), (3, 7, True), (30, 31, True), (7, 40, False)):
        pp.create_line(net, a, b, 20, "149-AL1/24-ST1A 110.0", in_service=live)
    net.line["max_loading_percent"] = [100, 100, 30, 100, 100]
    pp.create_switch(net, 7, 8, "b")
    pp.create_transformer3w(net, 3, 20, 21, "63/25/38 MVA 110/20/10 kV")
    for bus, p_mw in ((8, 50), (20, 28), (21, 10), (31, 20), (40, 3)):
        pp.create_load(net, bus, p_mw)
    for bus, price in ((10, 20), (30, 26)):
        pp.create_poly_cost(
            net, pp.create_ext_grid(net, bus), "ext_grid", price, cp2_eur_per_mw2=0.01
        )
    unit = pp.create_gen(net, 7, 10, min_p_mw=0, max_p_mw=80, controllable=True)
    pp.create_poly_cost(net, unit, "gen", 35)
    pump = pp.create_load(net, 31, 5, min_p_mw=0, max_p_mw=15, controllable=True)
    pp.create_poly_cost(net, pump, "load", -40)
    return net


@pytest.fixture(scope="session")
def results(congested, tmp_path_factory):
    """One of each kind, by name."""
    folder = tmp_path_factory.mktemp("scenarios")
    (folder / "one.toml").write_text('case = "gaing6"\nmethod = "sequential"\n')
    (folder / "sweep.toml").write_text(
        'case = "gaing6"\nignore = ["zones"]\n'
        '[sweep]\ndemand_mw = [1200, 900, 1000, 5000]\nmethod = ["exact", "lambda"]\n'
    )
    schedule = kf.schedule("gaing6", ignore=["zones"])
    spoilt = schedule.p_mw.copy()
    spoilt[5, 0] += 8
    return {
        "network": congested,
        "fleet": kf.dispatch("gaing15", method="sequential"),
        "factors": kf.penalty_factors("bus10"),
        "losses": kf.loss_formula("bus10", method="kron", samples=20, base_mva=100),
        "audit": kf.audit("gaing6", [440, 150, 270, 160, 160, 95]),
        "compare": kf.compare("gaing6"),
        "curve": kf.cost_curve("taipower40"),
        "schedule": schedule,
        "schedule audit": kf.audit("gaing6", spoilt, ignore=["zones"]),
        "schedule compare": kf.compare(
            "gaing6", profile="own", methods=["horizon", "exact"], ignore=["zones"]
        ),
        "run": kf.run(folder / "one.toml", workers=1),
        "sweep": kf.run(folder / "sweep.toml", workers=1),
    }
