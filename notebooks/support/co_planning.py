"""Tables and plots of Chapter 4 of Yi's thesis, and the check of a plan by pandapower."""

from collections.abc import Mapping

import numpy as np
import pandapower as pp
import pandas as pd
from matplotlib.axes import Axes

import dnopt
from dnopt.assets.conductors import ConductorFit
from dnopt.results.dispatch import Dispatch
from dnopt.results.style import COLOURS
from support.storage_tables import added_a, line_names

Plans = Mapping[str, dnopt.Plan]
_FITTED = {
    "cost_per_km": ("(a) Conductor cost", "$/km"),
    "r_ohm_per_km": ("(b) Resistance", "Ω/km"),
    "x_ohm_per_km": ("(c) Reactance", "Ω/km"),
    "b_us_per_km": ("(d) Susceptance", "µS/km"),
}


def confirmed(plan: dnopt.Plan, net: dnopt.Network) -> dict[str, object]:
    """pandapower on the reinforced network and the plan's worst snapshots, and what is left unserved."""
    net, loading, vm_pu = plan.apply(net), [], []
    for p_mw, q_mvar in np.unique(np.stack([plan.worst_p_mw.T, plan.worst_q_mvar.T], axis=1), axis=0):
        peer = dnopt.to_pandapower(net, p_mw, q_mvar)
        pp.runpp(peer, numba=False)
        loading.append(pd.concat([peer.res_line.loading_percent, peer.res_trafo.loading_percent]).max())
        vm_pu.append(peer.res_bus.vm_pu[peer.bus.index].set_axis(net.buses.index))
    vm_pu, buses = pd.concat(vm_pu, axis=1), net.buses.drop(list(net.sources))
    lowest, highest = vm_pu.min(axis=1)[buses.index], vm_pu.max(axis=1)[buses.index]
    holds = (
        max(loading) <= 100.01
        and ((lowest >= buses.vmin_pu - 1e-5) & (highest <= buses.vmax_pu + 1e-5)).all()
    )
    names = dict(zip(net.lines.index, line_names(net.lines), strict=True))
    causes = [
        {"storage": "storage size", "max_i_a": f"line {names.get(element)}"}.get(
            limit, f"{limit} at bus {element}"
        )
        for limit, element, mwh, _ in plan.unserved.itertuples(index=False)
        if mwh > 0.1 * plan.energy.unserved_mwh
    ]
    return {
        "Within limits": holds,
        "Loading (%)": round(max(loading), 2),
        "Lowest (pu)": round(lowest.min(), 4),
        "Highest (pu)": round(highest.max(), 4),
        "Unserved (MWh)": round(plan.energy.unserved_mwh, 2),
        "Mostly for": ", ".join(causes),
    }


def investment_table(plans: Plans) -> pd.DataFrame:
    rows = []
    for name, plan in plans.items():
        rows += [
            (name, f"storage at {bus}", kva, kwh, np.nan, "")
            for bus, kva, kwh in plan.storage.itertuples(False)
        ]
        lines = zip(added_a(plan).items(), plan.lines.conductor, strict=True)
        rows += [
            (name, f"line {line}", np.nan, np.nan, added, conductor) for (line, added), conductor in lines
        ]
    columns = ["Case", "Asset", "Power (kVA)", "Energy (kWh)", "Added ampacity (A)", "Conductor"]
    return pd.DataFrame(rows, columns=columns).set_index(columns[:2]).round(1)


def cost_table(plans: Plans) -> pd.DataFrame:
    """The parts of the second block's objective, in millions; the last two are weights, not money."""

    def parts(plan: dnopt.Plan) -> dict[str, float]:
        prices, costs = plan.inputs["prices"], plan.costs
        losses = prices["loss_weight_per_mwh"] * sum(
            day.days
            * day.step_h
            * day.probability
            @ day.loss_mw.sum(axis=1)
            / (1 + prices["discount_rate"]) ** day.year
            for day in plan.days
        )
        return {
            "Storage": costs.investment - costs.reinforcement,
            "Lines": costs.reinforcement,
            "Weighted losses": losses,
            "Weighted unserved energy": max(plan.objective - costs.investment - losses, 0),
        }

    return pd.DataFrame({name: parts(plan) for name, plan in plans.items()}).T / 1e6


def size_table(plans: Plans, column: str) -> pd.DataFrame:
    """One size of the storage, (plan, bus)."""
    sizes = pd.DataFrame({name: plan.storage.set_index("bus")[column] for name, plan in plans.items()})
    return sizes.T.astype(float).fillna(0)


def stacked(
    ax: Axes, table: pd.DataFrame, colours: Mapping, *, shift: float = 0, width: float = 0.7, **look: object
) -> None:
    """One bar for each row, with its columns on top of each other."""
    places, bottom = np.arange(len(table)), np.zeros(len(table))
    for name, values in table.items():
        ax.bar(
            places + shift,
            values,
            width,
            bottom,
            color=colours[name],
            edgecolor="white",
            linewidth=0.3,
            **look,
        )
        bottom = bottom + values.to_numpy()
    for bar in ax.patches:  # an empty bar on top of a stack would pin the axis there
        bar.sticky_edges.y[:] = [0]
    ax.set_xticks(places, table.index)
    ax.grid(axis="x", visible=False)


def plot_prosumption(day: Dispatch, ax: Axes) -> Axes:
    hours = np.arange(len(day.forecast_mw) + 1) * day.step_h
    for at, mw in enumerate(day.prosumption_mw):
        label = None if at else "Prosumption in each scenario"
        ax.stairs(mw, hours, baseline=None, linewidth=0.5, alpha=0.5, color=COLOURS[2], label=label)
    look = {"baseline": None, "linewidth": 2.4, "color": COLOURS[3]}
    ax.stairs(day.forecast_mw, hours, label="Prosumption forecast", **look)
    ax.set(xlabel="Time of day (h)", ylabel="Power (MW)", xlim=(0, 24), xticks=range(0, 25, 6))
    ax.legend()
    return ax


def plot_fits(axes: np.ndarray, conductors: pd.DataFrame) -> pd.DataFrame:
    """Draws each family with its fits, and returns their largest relative errors."""
    errors = {}
    for (line_type, family), colour, marker in zip(
        conductors.groupby("line_type"), COLOURS, "os", strict=False
    ):
        fit = ConductorFit(family)
        ampacity = np.linspace(fit.least_a, fit.most_a)
        for ax, (column, (title, unit)) in zip(axes.flat, _FITTED.items(), strict=True):
            ax.plot(family.max_i_a, family[column], marker, color=colour, label=line_type.capitalize())
            ax.plot(ampacity, fit(column, ampacity), color=colour)
            ax.set(title=title, xlabel="Ampacity (A)", ylabel=unit)
        errors[line_type] = {one: (fit(one, family.max_i_a) / family[one] - 1).abs().max() for one in _FITTED}
    axes.flat[0].legend()
    return pd.DataFrame(errors)
