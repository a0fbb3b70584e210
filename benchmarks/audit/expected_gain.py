"""Storage by expected gains. Each scenario is a measured day, in which a step lasts six equal hours."""

from itertools import product

import cvxpy as cp
import numpy as np
import pandas as pd

import dnopt
from audit import referee
from audit.cases import STEP_H, Case
from audit.checks import EFFORT, Audit

_OUTLOOK = dnopt.Outlook(
    years=2, load_growth=0, peak_hours=range(18, 24), peak_price_per_mwh=200, off_peak_price_per_mwh=60
)
_EFFICIENCY, _MOST_UNITS = 0.9, 2


def plan(case: Case) -> dnopt.GainPlan:
    return _study(case).plan(**EFFORT)


def audit(case: Case, plan: dnopt.GainPlan) -> Audit:
    found, storage = Audit(bool(len(plan.storage))), _storage(case)
    units_mva, hourly = plan.p_mw + 1j * plan.q_mvar, np.repeat(case.s_mva, STEP_H, axis=1)
    hourly[case.rows(plan.storage.bus)] += np.tile(units_mva[:, 0], len(case.load))
    distinct = np.unique(np.round(1e3 * hourly / case.peak_kw, 6), axis=1, return_index=True)[1]
    flows = referee.run(dnopt.apply_to_pandapower(plan, case.pp_net), hourly[:, distinct])
    # A plan does not say where it curtails, so its withdrawals in the hours that export are unknown.
    curtails = bool(plan.years.curtailed_mwh.any())
    unknown = curtails & (hourly[:, distinct].real.sum(axis=0) < 0)
    found.unchecked += ["hours with curtailed generation"] * curtails
    found.limits(plan, flows.during(~unknown), case.base, complete=not curtails)

    for unit, size in zip(units_mva, plan.storage.itertuples(), strict=True):
        room_kwh = storage.depth_of_discharge * size.energy_kwh
        found.balance(unit, 1, power_kva=size.power_kva, room_kwh=room_kwh, efficiency=_EFFICIENCY)

    study, rivals = _study(case), {"nothing": 0.0}
    for site, converters, batteries in product(case.candidates, *[range(1, _MOST_UNITS + 1)] * 2):
        units = {site: (converters * storage.unit_kva, batteries * storage.unit_kwh)}
        name = f"{converters} converters and {batteries} batteries at {site}"
        rivals[name] = -study.plan(units=units, **EFFORT).objective
    found.bound(-plan.objective, plan.gap, rivals)
    return found


def _storage(case: Case) -> dnopt.StorageUnits:
    unit_kva = case.peak_kw / 25
    return dnopt.StorageUnits(
        unit_kva=unit_kva,
        unit_kwh=4 * unit_kva,
        cost_per_kva=20 * case.dearness,
        cost_per_kwh=35 * case.dearness,
        maintenance_per_kva_year=1,
        charge_efficiency=_EFFICIENCY,
        discharge_efficiency=_EFFICIENCY,
        max_units=_MOST_UNITS,
    )


def _study(case: Case) -> dnopt.ExpectedGain:
    hours = pd.date_range("2021-06-01", periods=STEP_H * case.load.size, freq="h")
    load, sun = (pd.Series(np.repeat(shape, STEP_H), hours) for shape in (case.load, case.sun))
    days = dnopt.MeasuredDays(case.net, load, sun, segments=1)
    storage = _storage(case)

    def as_much_as_one_site_holds(sizing):
        """Without this, a plan would fill both sites, and no rival would come near it."""
        return [
            cp.sum(sizing.power_kva) / storage.unit_kva <= _MOST_UNITS,
            cp.sum(sizing.energy_kwh) / storage.unit_kwh <= _MOST_UNITS,
        ]

    return dnopt.ExpectedGain(
        case.net,
        days,
        case.candidates,
        storage=storage,
        outlook=_OUTLOOK,
        constraints=as_much_as_one_site_holds,
    )
