"""What `speed.py` asks of dnopt. Each function reads the inputs, and returns the work to be measured."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pandas as pd

import dnopt

SITES, POWER_KVA, ENERGY_KWH = [4, 27], np.array([540, 360]), np.array([1460, 1110])
SUNNY_DAY, LOSS_WEIGHT, IMBALANCE_PRICE = 3, 6000, 897
# A tariff that makes the batteries charge at night and discharge at noon, into the PV peak.
PRICE = np.repeat([40, 120, 160, 60], 6)
# What PyPSA's stores can model too: no limit on cycles, and each day ends as it began.
PLAIN_STORAGE = dnopt.Storage(cycles_per_day=np.inf, soc_end_tolerance=0)
GENERATOR_MW, GENERATOR_MVAR, GENERATOR_PRICE, IMPORT_PRICE = 1.0, 0.3, 100.2, 100.0


def sunny_day(n_scenarios=32):
    net = dnopt.load_case("swiss55")
    day_type = replace(dnopt.load_day_types(net), load_std=0.07, pv_std=0.2).select(SUNNY_DAY)
    return net, day_type.sample(n_scenarios, step_h=1, draws=max(n_scenarios, 1000))[0]


def dispatch(formulation="reduced", n_scenarios=32, sections=1, congested=False):
    """Two batteries cover the forecast error, at the thesis's prices of imbalance and of losses."""
    net, day = sunny_day(n_scenarios)
    hours = day.step_h * np.repeat(day.probability, day.n_steps)
    drawn = day.p_mw.sum(axis=0).reshape(n_scenarios, -1)
    error_mw = (drawn - day.probability @ drawn).ravel()
    net, p_mw, q_mvar = in_sections(net, day, sections)

    def work():
        units = _batteries(dnopt.Storage(), day)
        imbalance = IMBALANCE_PRICE * hours @ cp.abs(error_mw + cp.sum(units.p_mw, axis=0))
        return dnopt.opf(
            net,
            p_mw,
            q_mvar,
            [units],
            formulation,
            lambda grid: imbalance + LOSS_WEIGHT * hours @ grid.loss_mw,
        )

    if congested:
        line = net.feeding_line(SITES[0])
        peak_a = dnopt.power_flow(net, p_mw, q_mvar).i_a[net.lines.index.get_loc(line)].max()
        net = net.with_limits(max_i_a={line: 0.5 * peak_a})
    return lambda: _summary(work())


def against_a_price():
    net, day = sunny_day()
    p_mw, q_mvar = day.p_mw, day.q_mvar

    def work():
        units = _batteries(PLAIN_STORAGE, day)
        result = dnopt.opf(net, p_mw, q_mvar, [units], cost=lambda grid: prices(day) @ grid.import_mw)
        return _summary(result)

    return work


def prices(day):
    """What importing 1 MW costs in each snapshot, weighted by its probability."""
    return day.step_h * np.outer(day.probability, PRICE).ravel()


def independent_opfs():
    """A generator at each site, a little dearer than the import, so that the losses decide its output."""
    net, day = sunny_day()
    p_mw, q_mvar = day.p_mw, day.q_mvar

    def work():
        p, q = (cp.Variable((len(SITES), p_mw.shape[1])) for _ in range(2))
        limits = [p >= 0, p <= GENERATOR_MW, q >= -GENERATOR_MVAR, q <= GENERATOR_MVAR]
        fuel = GENERATOR_PRICE * cp.sum(p, axis=0)
        generators = dnopt.Control(SITES, -p, -q, limits)
        result = dnopt.opf(
            net, p_mw, q_mvar, [generators], cost=lambda grid: cp.sum(fuel + IMPORT_PRICE * grid.import_mw)
        )
        assert result.check.exact and result.check.within_limits
        return fuel.value + IMPORT_PRICE * result.flow.import_mw

    return work


def many_snapshots(count):
    net, day = sunny_day(1000)
    return net, day.p_mw[:, :count].copy(), day.q_mvar[:, :count].copy()


def power_flows(count):
    net, p_mw, q_mvar = many_snapshots(count)
    return lambda: dnopt.power_flow(net, p_mw, q_mvar).vm_pu


def _batteries(storage, day):
    return storage.operation(
        SITES, POWER_KVA, ENERGY_KWH, n_steps=day.n_steps, step_h=day.step_h, n_scenarios=day.n_scenarios
    )


def _summary(result):
    assert result.check.exact and result.check.within_limits, result.check
    return {"cost": result.objective, "at_limit": (result.flow.loading_percent.max(axis=0) > 99).mean()}


def in_sections(net, day, sections):
    """Each line cut into equal sections, over whose ends the load of the bus that it feeds is spread."""
    if sections == 1:
        return net, day.p_mw, day.q_mvar
    fed = net.buses.index.drop(list(net.sources))
    lines = net.lines.loc[[net.feeding_line(bus) for bus in fed]]
    above = np.where(lines.to_bus == fed, lines.from_bus, lines.to_bus)
    inner = net.buses.index.max() + 1 + np.arange(len(fed) * (sections - 1)).reshape(len(fed), -1)
    chain = np.column_stack([above, inner, fed])
    cut = pd.DataFrame({"from_bus": chain[:, :-1].ravel(), "to_bus": chain[:, 1:].ravel()})
    for column, share in {"r_ohm": sections, "x_ohm": sections, "b_us": sections, "max_i_a": 1}.items():
        cut[column] = lines[column].to_numpy().repeat(sections) / share
    buses = pd.DataFrame({"vn_kv": net.buses.vn_kv.iloc[0]}, index=[*net.sources, *cut.to_bus])
    rows = net.buses.index.get_indexer([*net.sources, *fed.repeat(sections)])
    return dnopt.Network(buses, cut, net.sources), day.p_mw[rows] / sections, day.q_mvar[rows] / sections
