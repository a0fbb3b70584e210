"""Networks made in pandapower alone, and its power flow as the reference."""

import copy
import functools

import numpy as np
import pandapower as pp

import dnopt


def solved(pp_net):
    pp_net = copy.deepcopy(pp_net)
    pp.runpp(pp_net, tolerance_mva=1e-10, max_iteration=50, numba=False)
    return pp_net


def differences(net, pp_net, *snapshot):
    """How far our power flow is from pandapower's, in per unit of the feeder's apparent power."""
    flow, pp_net = dnopt.power_flow(net, *snapshot), solved(pp_net)
    bus = pp_net.res_bus.loc[net.buses.index]
    base_mva = np.hypot(bus.p_mw, bus.q_mvar).sum() / 2
    kv = pp_net.bus.vn_kv

    trafo, res_trafo = pp_net.trafo, pp_net.res_trafo
    hv_ka = res_trafo.i_hv_ka * kv[trafo.hv_bus].to_numpy() / kv[trafo.lv_bus].to_numpy()
    trafo_ka = np.maximum(hv_ka, res_trafo.i_lv_ka)
    theirs_ka = {**pp_net.res_line.i_ka, **{f"trafo {i}": ka for i, ka in trafo_ka.items()}}
    theirs_ka |= {i: trafo_ka[i] for i in net.lines.index[net.lines.kind == "transformer"] if i in trafo_ka}
    # pandapower states no current for a switch that it fuses.
    compared = net.lines.closed & (net.lines.x_ohm + net.lines.r_ohm > 0)
    theirs_ka |= {f"switch {i}": ka for i, ka in pp_net.res_switch.i_ka.items()}
    lines = net.lines[compared]
    off_ka = flow.i_a[compared, 0] / 1e3 - np.array([theirs_ka[i] for i in lines.index])

    withdrawn_mw = pp_net.res_load.p_mw.sum() + pp_net.res_storage.p_mw.sum() - pp_net.res_sgen.p_mw.sum()
    imported = pp_net.res_ext_grid.sum()
    off = {
        "magnitude": flow.vm_pu[:, 0] - bus.vm_pu.to_numpy(),
        "angle": np.deg2rad((flow.va_degree[:, 0] - bus.va_degree.to_numpy() + 180) % 360 - 180),
        "current": off_ka * np.sqrt(3) * kv[lines.to_bus].to_numpy() / base_mva,
        "loss": (flow.loss_mw - (imported.p_mw - withdrawn_mw)) / base_mva,
        "import": (flow.import_mw + 1j * flow.import_mvar - imported.p_mw - 1j * imported.q_mvar) / base_mva,
    }
    return {name: np.abs(values).max() for name, values in off.items()}


def assert_agree(net, pp_net, *snapshot):
    off = differences(net, pp_net, *snapshot)
    assert all(value < 1e-8 for value in off.values()), off


@functools.cache
def _empty():
    return pp.create_empty_network()


def add_line(pp_net, start, end, **more):
    values = {"length_km": 2, "r_ohm_per_km": 0.2, "x_ohm_per_km": 0.12, "c_nf_per_km": 250, "max_i_ka": 0.3}
    return pp.create_line_from_parameters(pp_net, start, end, **values | more)


@functools.cache
def _small():
    pp_net = copy.deepcopy(_empty())
    pp.create_buses(pp_net, 4, [20, 20, 20, 0.4], index=[10, 11, 12, 13])
    pp.create_ext_grid(pp_net, 10, vm_pu=1.01)
    add_line(pp_net, 10, 11, index=5)
    add_line(pp_net, 11, 12, index=8)
    pp.create_transformer(pp_net, 12, 13, "0.4 MVA 20/0.4 kV", index=2)
    pp.create_loads(pp_net, [11, 13], p_mw=[1.0, 0.2], q_mvar=[0.3, 0.05])
    return pp_net


def small_net():
    """Source 10, line 5, bus 11, line 8, bus 12, trafo 2, bus 13; loads at 11 and 13."""
    return copy.deepcopy(_small())


def random_pandapower_net(seed):
    """Two trees of every element that we model, made without any of our code."""
    rng = np.random.default_rng(seed)
    pp_net = copy.deepcopy(_empty())
    pp_net.f_hz = rng.choice([50.0, 60.0])
    ids = rng.permutation(100)[:14].tolist()
    kv = dict.fromkeys(ids[:2], 20.0)

    def branch(start, end, **more):
        if rng.random() < 0.5:
            start, end = end, start
        if kv[start] == kv[end]:
            values = {
                "length_km": rng.uniform(0.5, 2) * (kv[end] / 20) ** 2,
                "g_us_per_km": rng.uniform(0, 2),
            }
            return "l", add_line(pp_net, start, end, parallel=rng.integers(1, 3), **values, **more)
        hv, lv = sorted((start, end), key=kv.get, reverse=True)
        rated_kv = np.array([kv[hv], kv[lv]]) * rng.uniform(0.98, 1.03, 2)
        tap = {"tap_side": rng.choice(["hv", "lv"]), "tap_pos": rng.integers(-2, 3), "tap_neutral": 1}
        tap |= {"tap_step_percent": 1.25, "tap_changer_type": "Ratio", "parallel": rng.integers(1, 3)}
        shift = rng.choice([0, 30, 150])
        return "t", pp.create_transformer_from_parameters(
            pp_net, hv, lv, 4, *rated_kv, 0.8, 6, 3, 0.3, shift, **tap, **more
        )

    for bus in ids[:2]:
        pp.create_bus(pp_net, kv[bus], index=bus)
        pp.create_ext_grid(pp_net, bus, vm_pu=rng.uniform(0.99, 1.03))
    for position, bus in enumerate(ids[2:], 2):
        above, draw = ids[rng.integers(max(0, position - 4), position)], rng.random()
        kv[bus] = (
            rng.choice([level for level in (0.4, 10, 20, 30) if level != kv[above]])
            if draw < 0.3
            else kv[above]
        )
        pp.create_bus(pp_net, kv[bus], index=bus)
        if draw > 0.8:
            pp.create_switch(pp_net, bus, above, "b", z_ohm=rng.choice([0, 0.1]) * (kv[bus] / 20) ** 2)
        else:
            branch(above, bus)
    for _ in range(2):
        start, end = rng.choice(ids, 2, replace=False)
        et, element = branch(start, end)
        pp.create_switch(pp_net, start, element, et, closed=False)
    branch(*rng.choice(ids, 2, replace=False), in_service=False)

    for create, count in ((pp.create_loads, 14), (pp.create_sgens, 4), (pp.create_storages, 2)):
        more = {"max_e_mwh": 1.0} if create is pp.create_storages else {}
        p_mw, q_mvar, scaling, draw = rng.uniform(0, 1, (4, count))
        at = rng.choice(ids, count)
        create(
            pp_net, at, p_mw=0.3 * p_mw, q_mvar=0.1 * q_mvar, scaling=scaling, in_service=draw < 0.8, **more
        )
    bus = rng.choice(ids)
    pp.create_shunt(pp_net, bus, q_mvar=-0.05, p_mw=0.001, vn_kv=1.05 * kv[bus], step=2, max_step=3)
    return pp_net
