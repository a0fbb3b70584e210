"""Tables and maps of the plans of Chapter 5 of Yi's thesis."""

import pandas as pd
from matplotlib.axes import Axes

import dnopt
from dnopt.results.network_plot import plot_network
from support.co_planning import Plans
from support.storage_tables import line_names


def choice_table(plans: Plans) -> pd.DataFrame:
    rows = {
        name: {
            "Storage at": ", ".join(map(str, plan.storage.bus)) or "none",
            "Reinforced lines": ", ".join(line_names(plan.lines)) or "none",
            "New lines": ", ".join(line_names(plan.new_lines.sort_values("to_bus"))),
            "Unserved (kWh)": round(1e3 * plan.energy.unserved_mwh, 2),
        }
        for name, plan in plans.items()
    }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("Approach")


def asset_table(plan: dnopt.Plan) -> pd.DataFrame:
    tables = {"Storage": plan.storage.set_index("bus").set_axis(["Power (kVA)", "Energy (kWh)"], axis=1)}
    for name, lines in (("Reinforced line", plan.lines), ("New line", plan.new_lines)):
        table = lines[["max_i_a", "conductor"]].set_axis(line_names(lines))
        tables[name] = table.set_axis(["Ampacity (A)", "Conductor"], axis=1).infer_objects()
    return pd.concat({name: table for name, table in tables.items() if len(table)}, names=["Asset", "At"])


def stage_times(plan: dnopt.Plan) -> pd.DataFrame:
    """The stages of the second block, with the seconds of an average iteration."""
    stages = plan.stages.set_index("stage").rename_axis("Stage")
    stages = stages[~stages.index.str.startswith("first block")]
    return pd.DataFrame(
        {
            "Iterations": stages.iterations,
            "Master (s)": stages.master_s / stages.iterations,
            "Days (s)": stages.days_s / stages.iterations,
        }
    )


def effort_table(plans: Plans) -> pd.DataFrame:
    """Each approach's stages, beside its totals and how far it lies above the bound of the exact one."""
    exact, tables = plans["exact"], {}
    for name, plan in plans.items():
        totals = {
            "Total time (s)": plan.seconds,
            "Objective (M$)": plan.objective / 1e6,
            "Gap (%)": 100 * (1 - exact.objective * (1 - exact.gap) / plan.objective),
        }
        table = stage_times(plan)
        tables[name] = table.join(pd.DataFrame(totals, index=table.index[-1:]))
    return pd.concat(tables, names=["Approach"])


def printed_effort(plan: dnopt.Plan) -> dict[str, float]:
    """What Tables 5.1 to 5.4 and 5.8 print of a plan besides its assets, by the names of the comparison."""
    values = {"total time": plan.seconds, "energy not served": 1e3 * plan.energy.unserved_mwh}
    for stage, (iterations, master_s, days_s) in stage_times(plan).iterrows():
        name = stage.replace(" sub-stage", "").replace("siting, ", "")
        values |= {f"{name} iterations": iterations, f"{name} master": master_s, f"{name} days": days_s}
    return values


def imbalance_without_storage(scenarios: dnopt.Scenarios, n_buses: int) -> float:
    """The discounted cost of the first buses' forecast errors, at the default prices."""
    prices, cost = dnopt.Prices(), 0.0
    for day in scenarios:
        mw = day.p_mw[:n_buses].sum(axis=0).reshape(day.n_scenarios, -1)
        mwh = day.days * day.step_h * day.probability @ abs(mw - day.probability @ mw).sum(axis=1)
        cost += prices.imbalance_per_mwh * mwh / (1 + prices.discount_rate) ** day.year
    return cost


def plot_expansion(net: dnopt.Network, plan: dnopt.Plan, ax: Axes | None = None) -> Axes:
    return plot_network(
        plan.apply(net),
        ax,
        buses={"New bus": plan.new_buses.bus, "Storage": plan.storage.bus},
        lines={"New line": plan.new_lines.line, "Reinforced line": plan.lines.line},
    )
