"""Studies by expected gains, in stages, and of the switch state."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from dnopt.assets.line_choices import LineChoices
from dnopt.assets.storage_units import StorageUnits
from dnopt.errors import require
from dnopt.grid.network import Network
from dnopt.io.cases import load_profiles
from dnopt.planning.expected_gain.outlook import Outlook
from dnopt.planning.expected_gain.study import ExpectedGain
from dnopt.planning.expected_gain.upgrades import Upgrade
from dnopt.planning.inputs import provenance_of
from dnopt.planning.multi_stage.stages import Stages
from dnopt.planning.multi_stage.study import MultiStage
from dnopt.planning.switching.reconfigure import reconfigure
from dnopt.results.check import plain_id
from dnopt.results.plan import STORAGE_COLUMNS
from dnopt.results.stage_plan import StagePlan
from dnopt.results.switch_plan import SwitchPlan
from dnopt.scenarios.conditions import Conditions
from dnopt.scenarios.fitting import nominal_powers
from dnopt.scenarios.measured import on_the_clock
from dnopt.scenarios.measured_days import HOURS, MeasuredDays
from dnopt.scenarios.steps import steps_per_day
from dnopt.studies import memory
from dnopt.studies.limits import Snapshots, broken_limits, clock, require_few_snapshots
from dnopt.studies.outcome import Outcome
from dnopt.studies.schema import ASSETS
from dnopt.studies.study_file import StudyFile, by_id_or_name

_OF_A_SWITCH_STATE = (
    "status",
    "loss_mw",
    "loss_before_mw",
    "gap",
    "seconds",
    "notes",
    "check",
    "baseline_check",
)


def plan_by_gains(file: StudyFile, progress: bool) -> Outcome:
    given, net = file.settings, file.network()
    series = _series(file, [name for name in ("pv", "wind") if _has(net, name)])
    require_few_snapshots(net, len(series["load"]))
    candidates, load = file.candidates(net), series["load"]
    hours = (load.index[-1] - load.index[0]) // pd.Timedelta(hours=1) + 1
    trials = math.prod(np.size(one) for one in given.weights.values())
    need = memory.for_gains(
        net, hours, given.outlook.years, len(candidates or net.buses), given.segments, trials
    )
    workers = memory.require_room(need, None)
    days = MeasuredDays(net, **series, segments=given.segments)
    study = ExpectedGain(
        net,
        days,
        candidates,
        storage=StorageUnits(**given.storage.model_dump(exclude={"candidates"})),
        outlook=Outlook(**dict(given.outlook)),
        upgrades={name: Upgrade(**dict(one)) for name, one in given.upgrades.items()},
    )
    plan = study.plan(given.weights, **dict(given.solve), workers=workers, progress=progress)
    s, schedule = days.withdrawals(), (plan.p_mw + 1j * plan.q_mvar).reshape(-1, given.segments * HOURS)
    s[net.buses.index.get_indexer(list(plan.storage.bus))] += schedule[:, days._slots]
    shown = Snapshots(net, s, lambda at: f"{clock(at % HOURS, 1)} on {days.dates[at // HOURS]:%Y-%m-%d}")
    return Outcome(plan, net, shown, "all measured hours, at the first year's load", broken_limits([shown]))


def plan_in_stages(file: StudyFile, progress: bool) -> Outcome:
    given, net = file.settings, file.network()
    assets = {}
    for section, kind in ASSETS.items():
        for name, one in getattr(given, section).items():
            require(name not in assets, f"two assets are named {name!r}.")
            assets[name] = kind(**dict(one) | {"buses": by_id_or_name(net, one.buses)})
    needed = {one.profile for one in given.generators.values()} | {"pv" if _has(net, "pv") else None}
    series = _series(file, sorted(filter(None, needed)))
    price = series.pop("price", None)
    require(
        (price is None) != (given.days.price_per_mwh is None),
        "give either days.price_per_mwh or [series.price].",
    )
    shapes = {name: (one / one.max()).clip(lower=0) for name, one in series.items()}
    if price is not None:
        require((price.dropna() >= 0).any(), "the price series has no price of zero or more.")
        file.derived["series.price.file"] = f"{given.series.price.file}, with negative prices as 0"
        shapes["price_per_mwh"] = price.clip(lower=0)
    table = _on_one_clock(shapes)
    table = table if price is not None else table.assign(price_per_mwh=given.days.price_per_mwh)
    lines = LineChoices(
        switchable=given.lines.switchable, build={one.line: one.cost for one in given.lines.build}
    )
    solve, stages = given.solve, Stages(**dict(given.stages))
    snapshots = given.days.count * steps_per_day(given.days.step_h) * len(stages)
    require_few_snapshots(net, snapshots)
    offered = sum(len(net.buses if one.buses is None else one.buses) for one in assets.values())
    need = memory.for_stages(net, snapshots, offered, bool(lines.switchable or lines.build))
    workers = memory.require_room(need, solve.workers)
    conditions = Conditions.of_days(table, given.days.count, step_h=given.days.step_h, seed=given.seed)
    study = MultiStage(net, conditions, assets, lines=lines, stages=stages, formulation=solve.formulation)
    options = solve.model_dump(exclude={"formulation"}) | {"workers": workers}
    plan = study.plan(**options, progress=progress)
    last = Snapshots(plan.apply(net, len(stages)), plan.p_mw[-1] + 1j * plan.q_mvar[-1], str)
    share = plan.energy.unserved_mwh.sum() / plan.energy.load_mwh.sum()
    broken = broken_limits(_unshed(plan, net, conditions))
    return Outcome(plan, net, last, "the planned days of the last stage", broken, share)


def plan_switches(file: StudyFile, progress: bool) -> Outcome:
    given, net = file.settings, file.network()
    memory.require_room(memory.for_switches(net), 1)
    best = reconfigure(net, switchable=given.lines.switchable, **dict(given.solve))
    s = (net.buses.p_mw + 1j * net.buses.q_mvar).to_numpy()[:, None]
    shown = Snapshots(best.net, s, lambda _: "the nominal load")
    plan = SwitchPlan(
        method="reconfiguration",
        open_lines=tuple(map(plain_id, best.open_lines)),
        storage=pd.DataFrame([], columns=STORAGE_COLUMNS),
        costs={},
        inputs=provenance_of(net, []),
        **{name: getattr(best, name) for name in _OF_A_SWITCH_STATE},
    )
    return Outcome(plan, net, shown, "the nominal snapshot", broken_limits([shown]))


def _has(net: Network, kind: str) -> bool:
    return bool(net.buses.reindex(columns=[f"{kind}_mw"]).iloc[:, 0].gt(0).any())


def _series(file: StudyFile, needed: list[str]) -> dict[str, Any]:
    """The study's own, or else the bundled year's."""
    series, names = file.series(), ["load", *needed]
    if not series:
        file.derived["series.load"] = "the bundled year, with the nominal load as its peak"
        return dict(load_profiles()[names].items())
    for name in names:
        require(name in series, f"the study has measured series, so it needs a [series.{name}] too.")
    return series


def _on_one_clock(series: dict[str, pd.Series]) -> pd.DataFrame:
    """At the coarsest of their steps, over the time that all cover."""
    zone = pd.DatetimeIndex(series["load"].index).tz
    step = max(one.index[1] - one.index[0] for one in series.values())
    local = {name: on_the_clock(one, name, zone).tz_localize(None) for name, one in series.items()}
    table = pd.concat({name: one.resample(step).mean() for name, one in local.items()}, axis=1, join="inner")
    require(len(table), "the series have no time in common.")
    return table.interpolate(limit=1)  # the hour that the clock skips


def _unshed(plan: StagePlan, net: Network, conditions: Conditions) -> Iterator[Snapshots]:
    nominal = nominal_powers(net.buses.assign(pv_mw=net.buses.get("pv_mw", 0.0)), has_pv=True)
    direction = 1 + 1j * nominal.load_mvar / np.where(nominal.load_mw > 0, nominal.load_mw, np.inf)
    for stage, s in enumerate(plan.p_mw + 1j * plan.q_mvar + direction * plan.unserved_mw, 1):

        def when(snapshot: int, stage: int = stage) -> str:
            day, step = divmod(snapshot, conditions.n_steps)
            return f"{clock(step, conditions.step_h)} on day {day + 1} of stage {stage}"

        yield Snapshots(plan.apply(net, stage), s, when)
