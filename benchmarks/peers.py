"""The work of `workloads.py`, done by other tools. Translating the network is not measured."""

import numpy as np
import pandas as pd
import workloads
from workloads import ENERGY_KWH, PLAIN_STORAGE, POWER_KVA, SITES

import dnopt


def _pypsa_feeder(net, p_mw):
    import pypsa

    buses, lines, kv = net.buses.index.astype(str), net.lines, net.buses.vn_kv.iloc[0]
    model = pypsa.Network(snapshots=range(p_mw.shape[1]))
    model.add("Bus", buses, v_nom=kv)
    ends = {"bus0": lines.from_bus.astype(str).to_numpy(), "bus1": lines.to_bus.astype(str).to_numpy()}
    rating = np.sqrt(3) * kv * lines.max_i_a.to_numpy() / 1e3
    # It divides by the reactances, which change no flow in a tree.
    model.add("Line", lines.index.astype(str), **ends, x=lines.x_ohm.clip(1e-3).to_numpy(), s_nom=rating)
    model.add("Load", buses, bus=buses, p_set=pd.DataFrame(p_mw.T, columns=buses))
    return model


def pypsa_storage_sizing(net, days, candidates, price):
    """Storage of any size at every candidate against the dispatch error, without losses, sites or cycle
    limit.

    The scenarios follow each other. A generator at each store resets its charge in a scenario's first hour.
    """
    storage, source, n_steps = dnopt.Storage(), str(*net.sources), days[0].n_steps
    model = _pypsa_feeder(net, np.hstack([day.p_mw for day in days]))
    hours = pd.Series(np.concatenate([day.days * day.hours / 1.07**day.year for day in days]))
    planned = (
        pd.Series(np.concatenate([(p := day.p_mw.sum(axis=0)) - day.deviation(p) for day in days])) / 100
    )
    model.add("Generator", "plan", bus=source, p_nom=100, p_min_pu=planned, p_max_pu=planned)
    model.add("Generator", "above", bus=source, p_nom=100, marginal_cost=price * hours)
    model.add(
        "Generator", "below", bus=source, p_nom=100, p_min_pu=-1, p_max_pu=0, marginal_cost=-price * hours
    )
    is_first, is_last = (pd.Series(hours.index % n_steps == step) for step in (0, n_steps - 1))
    band = {
        "e_min_pu": is_last.map(
            {True: storage.soc_start - storage.soc_end_tolerance, False: storage.soc_min}
        ),
        "e_max_pu": is_last.map(
            {True: storage.soc_start + storage.soc_end_tolerance, False: storage.soc_max}
        ),
    }
    for bus in map(str, candidates):
        cells = f"cells at {bus}"
        model.add("Bus", cells)
        converter = {"p_nom_extendable": True, "p_min_pu": -1, "capital_cost": 1e3 * storage.cost_per_kva}
        model.add("Link", cells, bus0=bus, bus1=cells, **converter)
        model.add(
            "Store", cells, bus=cells, e_nom_extendable=True, capital_cost=1e3 * storage.cost_per_kwh, **band
        )
        model.add("Generator", cells, bus=cells, p_nom=100, p_min_pu=-1.0 * is_first, p_max_pu=1.0 * is_first)

    def like_ours(model, snapshots):
        problem, first = model.model, snapshots[is_first.to_numpy()]
        charging, capacity = problem["Link-p"], problem["Store-e_nom"]
        start = problem["Store-e"].sel(snapshot=first) - charging.sel(snapshot=first)
        problem.add_constraints(start - storage.soc_start * capacity == 0)
        problem.add_constraints(problem["Link-p_nom"] - storage.c_rate * capacity <= 0)
        for of_a_day in np.split(snapshots.to_numpy(), len(days)):
            problem.add_constraints(charging.sel(snapshot=of_a_day).sum("snapshot") == 0)

    def work():
        options = {"io_api": "direct", "log_to_console": False, "include_objective_constant": False}
        status, _ = model.optimize(extra_functionality=like_ours, **options)
        assert status == "ok"
        sizes = f"{1e3 * model.links.p_nom_opt.sum():,.0f} kW, {1e3 * model.stores.e_nom_opt.sum():,.0f} kWh"
        return f"{model.objective:,.0f}, with {sizes}"

    return work


def pypsa_against_a_price():
    """The lossless linear OPF. The scenarios follow each other, and each ends with its stores half full."""
    net, day = workloads.sunny_day()
    model = _pypsa_feeder(net, day.p_mw)
    price = pd.Series(workloads.prices(day))
    model.add("Generator", "import", bus=str(*net.sources), p_nom=100, p_min_pu=-1, marginal_cost=price)
    usable_mwh = (PLAIN_STORAGE.soc_max - PLAIN_STORAGE.soc_min) * ENERGY_KWH / 1e3
    day_ends = pd.Series(np.where((price.index + 1) % day.n_steps, np.nan, 0.5))
    for bus, mw, mwh in zip(map(str, SITES), POWER_KVA / 1e3, usable_mwh, strict=True):
        charge = {"state_of_charge_initial": mwh / 2, "state_of_charge_set": day_ends * mwh}
        model.add("StorageUnit", bus, bus=bus, p_nom=mw, max_hours=mwh / mw, **charge)
    rows = net.buses.index.get_indexer(SITES)

    def work():
        status, _ = model.optimize(io_api="direct", log_to_console=False, include_objective_constant=False)
        assert status == "ok"
        p_mw = day.p_mw
        p_mw[rows] -= model.storage_units_t.p.to_numpy().T
        real = price @ dnopt.power_flow(net, p_mw, day.q_mvar).import_mw
        return {"cost": model.objective, "cost_in_ac": real}

    return work


def pandapower_opfs(snapshots):
    import pandapower as pp

    net, day = workloads.sunny_day()
    models = []
    for at in snapshots:
        model = dnopt.to_pandapower(net, day.p_mw[:, at], day.q_mvar[:, at])
        # Its start is a DC power flow, which divides by the reactances.
        model.line["x_ohm_per_km"] = model.line.x_ohm_per_km.clip(1e-6)
        model.line["max_loading_percent"], model.sgen["controllable"] = 100.0, False
        pp.create_poly_cost(model, 0, "ext_grid", workloads.IMPORT_PRICE)
        mw, mvar = workloads.GENERATOR_MW, workloads.GENERATOR_MVAR
        limits = {"min_p_mw": 0, "max_p_mw": mw, "min_q_mvar": -mvar, "max_q_mvar": mvar}
        for bus in SITES:
            generator = pp.create_sgen(model, bus, 0, controllable=True, **limits)
            pp.create_poly_cost(model, generator, "sgen", workloads.GENERATOR_PRICE)
        models.append(model)

    def cost(model):
        pp.runopp(model, numba=False)
        return model.res_cost

    return lambda: np.array([cost(model) for model in models])


def power_grid_model_flows(count, method):
    import power_grid_model as pgm

    net, p_mw, q_mvar = workloads.many_snapshots(count)
    buses, lines, ids = net.buses, net.lines, iter(range(10**6))

    def table(kind, n, **columns):
        array = pgm.initialize_array("input", kind, n)
        for name, values in {"id": [next(ids) for _ in range(n)], **columns}.items():
            array[name] = values
        return array

    row = buses.index.get_indexer
    ends = {"from_node": row(lines.from_bus), "to_node": row(lines.to_bus), "from_status": 1, "to_status": 1}
    farad = lines.b_us * 1e-6 / (2 * np.pi * 50)
    tables = {
        "node": table("node", len(buses), u_rated=1e3 * buses.vn_kv),
        "line": table("line", len(lines), **ends, r1=lines.r_ohm, x1=lines.x_ohm, c1=farad, tan1=0),
        "source": table("source", 1, node=row(list(net.sources)), status=1, u_ref=1.0, sk=1e20),
        "sym_load": table("sym_load", len(buses), node=range(len(buses)), status=1, type=0),
    }
    model = pgm.PowerGridModel(tables)
    watts = {"p_specified": 1e6 * p_mw.T.copy(), "q_specified": 1e6 * q_mvar.T.copy()}
    # Its quickest way: columns in, one column out, and its own tolerance of 1e-8.
    options = {"calculation_method": method, "threading": -1, "output_component_types": {"node": ["u_pu"]}}
    return lambda: model.calculate_power_flow(update_data={"sym_load": watts}, **options)["node"]["u_pu"].T
