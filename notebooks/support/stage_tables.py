"""Tables and bars of multi-stage plans."""

from collections.abc import Mapping

import pandas as pd

import dnopt


def standing(plan: dnopt.StagePlan, asset: str) -> pd.DataFrame:
    """The size at each bus in each stage, in MW or Mvar."""
    units, spec = plan.units[plan.units.asset == asset], plan.inputs["assets"].get(asset, {})
    table = units.pivot(index="bus", columns="stage", values="units").reindex(columns=plan.costs.stage)
    return table.astype(float).fillna(0) * spec.get("unit_mw", spec.get("unit_mvar", 0))


def in_the_end(plan: dnopt.StagePlan, assets: list[str]) -> pd.DataFrame:
    """(bus, asset)."""
    return pd.DataFrame({name: standing(plan, name).iloc[:, -1] for name in assets}).fillna(0).sort_index()


def headed(table: pd.DataFrame) -> pd.DataFrame:
    return table.rename(columns="Stage {}".format).rename_axis(
        index=lambda name: name[0].upper() + name[1:], columns=None
    )


def ac_table(plans: Mapping[str, dnopt.StagePlan]) -> pd.DataFrame:
    rows = {
        name: {
            "Within limits": plan.check.within_limits,
            "Lowest in the model (pu)": round(plan.model_vm_pu.min(), 4),
            "Lowest in AC (pu)": round(plan.check.min_vm_pu, 4),
            "Highest in AC (pu)": round(plan.check.max_vm_pu, 4),
            "Loading (%)": round(plan.check.max_loading_percent, 1),
            "Model's losses / AC": round(plan.energy.model_loss_mwh.sum() / plan.energy.loss_mwh.sum(), 2),
            "Unserved, last stage (MWh)": round(plan.energy.unserved_mwh.iloc[-1], 1),
            "Cost (M€)": round(plan.total_cost / 1e6, 3),
        }
        for name, plan in plans.items()
    }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("Plan")
