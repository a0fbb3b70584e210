"""The report on the chosen units."""

import hashlib
import time
from collections.abc import Iterator, Sequence
from dataclasses import asdict

import numpy as np
import pandas as pd

from dnopt.assets.battery import Efficiency
from dnopt.errors import listing
from dnopt.planning.expected_gain.choice import BaseCase, Choice, Valued
from dnopt.planning.expected_gain.replay import AcYear
from dnopt.planning.expected_gain.runners_up import RunnersUp
from dnopt.planning.expected_gain.setting import Setting
from dnopt.planning.inputs import plain, provenance_of
from dnopt.results.check import plain_id, with_balance_of, worst_of
from dnopt.results.gain_plan import GainPlan
from dnopt.results.plan import STORAGE_COLUMNS
from dnopt.results.verdict import Status, judged
from dnopt.scenarios.measured_days import HOURS

FOUND_AFTERWARDS = ("curtailment", "upgrades")
# A loss of less is rounding.
_LEAST_LOSS = 0.5


def gain_plan(
    base: BaseCase,
    choice: Choice,
    runners_up: RunnersUp,
    status: Status,
    n_asked: int,
    forced_by: str,
    started: float,
) -> GainPlan:
    """`forced_by` names the setting that rules out building nothing, if one does."""
    setting, storage, best, years = base.setting, base.setting.storage, choice.best, choice.checked_years
    weights, search, _ = best.searched
    units, schedule = best.searched.units, best.searched.schedule
    built = units[0] > 0
    ac, without = ([replay.in_ac(year) for year in years] for replay in (best.replay, base.replay))
    power = schedule.storage_mva[built].reshape(built.sum(), setting.days.n_segments, HOURS)
    stored_kwh = storage.stored_kwh(schedule.storage_mva.real, setting.outlook.is_peak)[built]
    energy_kwh = storage.unit_kwh * units[1, built, None]
    soc = 1 - storage.depth_of_discharge + stored_kwh / np.where(energy_kwh, energy_kwh, np.nan)
    gained_kwh = Efficiency(storage.charge_efficiency, storage.discharge_efficiency).gained_kwh(power.real, 1)
    # A converter alone has no capacity to measure its balance by.
    check = with_balance_of(worst_of(one.check for one in ac), gained_kwh, energy_kwh.clip(storage.unit_kwh))
    left_undone = list(_left_undone(setting, choice, n_asked))
    if left_undone and status != "interrupted":
        status = "time_limit"
    elif choice.passed_over and status == "optimal":
        status = "unproven"
    notes = [
        *_failures(years, ac, without),
        *_harms(setting, choice, forced_by),
        *_loss(base, best, forced_by),
        *(
            f"A search {'stalled' if one.status == 'stalled' else 'has no proof'}: {one.trouble}"
            for one in (tried.searched.search for tried in choice.tried)
            if one.trouble
        ),
        *left_undone,
        *runners_up.notes,
    ]
    with_storage, base_case = (
        pd.DataFrame([one.figures for one in side], pd.Index(years, name="year")) for side in (ac, without)
    )
    return GainPlan(
        method="expected_gain",
        status=judged(status, check),
        storage=_storage_table(setting, units),
        gains=best.gains,
        costs=best.costs,
        regularisers={name: value for name, value in schedule.values.items() if name not in best.gains},
        weights=weights,
        objective=best.searched.objective,
        gap=search.gap,
        notes=tuple(dict.fromkeys(notes)),
        check=check,
        baseline_check=worst_of(one.check for one in without),
        inputs=_inputs(base),
        upgrades=best.upgrades,
        trials=pd.DataFrame([_trial_row(setting, one) for one in choice.tried]),
        years=with_storage.join(base_case.add_suffix("_without")).reset_index(),
        days=_days_table(base, choice),
        p_mw=power.real,
        q_mvar=power.imag,
        soc=soc.reshape(power.shape),
        runners_up=runners_up.table,
        seconds=time.time() - started,
    )


def _failures(years: Sequence[int], ac: Sequence[AcYear], without: Sequence[AcYear]) -> Iterator[str]:
    """Only a failure without storage is the input's fault."""
    ours, anyway = (
        [year for year, one in zip(years, side, strict=True) if np.isnan(one.more_loss_mw).any()]
        for side in (ac, without)
    )
    if anyway:
        yield (
            f"The AC power flow of the base case fails in some hours, first in year {anyway[0]}: the network "
            f"cannot carry that load{'' if anyway[0] else ', so check its units'}."
        )
    if own := [year for year in ours if year not in anyway]:
        yield f"The schedule of the storage makes the AC power flow fail, first in year {own[0]}."
    if ours or anyway:
        yield "Where it fails, the AC loss gain takes the linear one."


def _harms(setting: Setting, choice: Choice, forced_by: str) -> Iterator[str]:
    if choice.harm:
        yield (
            f"This storage leaves the feeder worse than it was: {choice.harm}. Its schedule holds no limits, "
            f"and `{forced_by}` allowed nothing that was found to do no harm."
        )
    if choice.passed_over:
        other, harm = choice.passed_over
        storage = _storage_table(setting, other.searched.units)
        yield (
            f"A plan of {storage.power_kva.sum():,.0f} kVA at {listing('bus', storage.bus)}, with a net gain "
            f"of ${other.net_gain:,.0f}, was passed over: {harm}. This is the best that was found to do no "
            "harm. Other candidates or a lower max_units may give a better one."
        )


def _loss(base: BaseCase, best: Valued, forced_by: str) -> Iterator[str]:
    if best.net_gain > -_LEAST_LOSS:
        return
    causes = [f"`{forced_by}` rules out building nothing"] if forced_by else []
    for name, weight in best.searched.weights.items():
        if weight != (plain_weight := int(name in base.money)):
            causes.append(f"weights[{name!r}] is {weight:g}, where {plain_weight} would plan for money alone")
    causes += [
        f"the search does not see that its schedule costs ${-best.gains[name]:,.0f} in {name}"
        for name in FOUND_AFTERWARDS
        if best.gains[name] < -_LEAST_LOSS
    ]
    yield f"This plan costs ${-best.net_gain:,.0f} more than building nothing: {'; '.join(causes)}."


def _left_undone(setting: Setting, choice: Choice, n_asked: int) -> Iterator[str]:
    horizon = setting.outlook.years
    if len(choice.tried) < n_asked:
        yield f"Only {len(choice.tried)} of the {n_asked} combinations of weights were tried."
    if len(choice.checked_years) < horizon:
        yield (
            f"time_limit_s left time for the AC check of only {len(choice.checked_years)} of the {horizon} "
            "years: those in `years`. In the others, the AC loss gain takes the linear one."
        )
    if len(choice.valued_years) < horizon and any(one.searched.units.any() for one in choice.tried):
        yield f"The curtailment gain is interpolated from {len(choice.valued_years)} of the {horizon} years."


def _storage_table(setting: Setting, units: np.ndarray) -> pd.DataFrame:
    storage = setting.storage
    rows = [
        (plain_id(bus), storage.unit_kva * converters, storage.unit_kwh * batteries)
        for bus, converters, batteries in zip(setting.candidates, *units, strict=True)
        if converters
    ]
    return pd.DataFrame(rows, columns=STORAGE_COLUMNS)


def _trial_row(setting: Setting, one: Valued) -> dict[str, object]:
    storage, search = _storage_table(setting, one.searched.units), one.searched.search
    return {f"{name}_weight": weight for name, weight in one.searched.weights.items()} | {
        "sites": " ".join(map(str, storage.bus)),
        "power_kva": float(storage.power_kva.sum()),
        "energy_kwh": float(storage.energy_kwh.sum()),
        "net_gain": one.net_gain,
        "objective": one.searched.objective,
        "gap": search.gap if np.isfinite(search.gap) else np.nan,
        "iterations": len(search.history),
        "seconds": search.master_s + search.days_s,
    }


def _days_table(base: BaseCase, choice: Choice) -> pd.DataFrame:
    setting, days, discount = base.setting, base.setting.days, base.setting.outlook.discount
    ours, without = choice.best.replay, base.replay
    saved_mw = np.zeros((2, len(setting.worth)))
    if ours is not without:
        saved_mw += discount.sum() * (without.mean_loss_mw() - ours.mean_loss_mw())
        for year in choice.checked_years:
            more_mw = without.in_ac(year).more_loss_mw - ours.in_ac(year).more_loss_mw
            saved_mw[1] += discount[year] * np.nan_to_num(more_mw)
    linear, ac = (setting.worth * saved_mw).reshape(2, len(days), HOURS).sum(axis=2) * 365 / days._days_a_year
    dates = days.dates.strftime("%Y-%m-%d")
    return pd.DataFrame({"date": dates, "segment": days.segment, "loss_gain": linear, "ac_loss_gain": ac})


def _inputs(base: BaseCase) -> dict[str, object]:
    setting, days = base.setting, base.setting.days
    digest = hashlib.sha256()
    for values in (days.load_mva, days.generation_mw, days.firm_mva, days.segment):
        digest.update(values.tobytes())
    outlook = vars(setting.outlook) | {"peak_hours": sorted(setting.outlook.peak_hours)}
    upgrades = {
        name: vars(one) | {"lines": [plain_id(line) for line in one.lines]}
        for name, one in base.upgrades.items()
    }
    return provenance_of(setting.net, setting.candidates, days_sha256=digest.hexdigest()) | plain(
        {
            "storage": asdict(setting.storage),
            "outlook": {name: np.asarray(value).tolist() for name, value in outlook.items()},
            "upgrades": upgrades,
        }
    )
