"""The mixed-integer plan, and the search over its weights."""

import time
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from types import MappingProxyType

import cvxpy as cp
import numpy as np
from tqdm import tqdm

from dnopt.assets.storage_units import StorageUnits, UnitSizing
from dnopt.errors import InputError, listing, require, require_number
from dnopt.grid.network import Network
from dnopt.planning.expected_gain.accounts import FOUND_AFTERWARDS, gain_plan
from dnopt.planning.expected_gain.choice import BaseCase, Choice, Searched
from dnopt.planning.expected_gain.gains import MONEY, REGULARISERS
from dnopt.planning.expected_gain.operation import BestSchedule, Gain, Operation, weighted
from dnopt.planning.expected_gain.outlook import Outlook
from dnopt.planning.expected_gain.runners_up import RunnersUp, improve, runners_up
from dnopt.planning.expected_gain.setting import checked_setting
from dnopt.planning.expected_gain.upgrades import Upgrade, checked_upgrades
from dnopt.planning.named import FROM_PROBLEM, named, whole_values
from dnopt.results.gain_plan import GainPlan
from dnopt.results.verdict import Status, warn_of
from dnopt.scenarios.measured_days import MeasuredDays
from dnopt.solving.benders import Search
from dnopt.solving.cache import cached
from dnopt.solving.first_stage import FirstStage, Point
from dnopt.solving.parallel import Workers, WorkersLike
from dnopt.solving.solve import listed, with_duals
from dnopt.solving.trials import Effort, Trial
from dnopt.solving.whole_units import WholeUnits

# With fewer combinations of weights, starting workers takes longer than they save.
_WORTH_WORKERS = 6
# The solver's own accuracy.
_LEAST_GAP = 1e-6
# Of the ways in which several searches end, the last here stands for all.
_ENDINGS: list[Status] = ["optimal", "unproven", "stalled", "infeasible", "time_limit", "interrupted"]


class ExpectedGain:
    """Storage in whole units, for the most expected gain over the measured `days`.

    `gains` are money and `regularisers` are not; see `dnopt.gains`. `upgrades` are those that storage may
    defer. Unless `candidates` are given or marked in the network, every bus is one. `constraints` gets the
    `UnitSizing` and returns linear constraints on it.
    """

    def __init__(
        self,
        net: Network,
        days: MeasuredDays,
        candidates: Sequence[Hashable] | None = None,
        *,
        storage: StorageUnits = StorageUnits(),  # noqa: B008
        outlook: Outlook = Outlook(),  # noqa: B008
        gains: Mapping[str, Gain] = MONEY,
        regularisers: Mapping[str, Gain] = REGULARISERS,
        upgrades: Mapping[str, Upgrade] = MappingProxyType({}),
        constraints: Callable[[UnitSizing], Sequence[cp.Constraint]] = lambda sizing: (),
    ) -> None:
        self._setting = checked_setting(net, days, candidates, storage, outlook)
        for name, builders in (("gains", gains), ("regularisers", regularisers)):
            require(
                isinstance(builders, Mapping)
                and all(isinstance(key, str) and callable(build) for key, build in builders.items()),
                f"{name} must map names to functions of the operation, like dnopt.gains.MONEY.",
            )
        names = [*gains, *regularisers, *FOUND_AFTERWARDS]
        if twice := sorted({repr(name) for name in names if names.count(name) > 1}):
            raise InputError(f"another gain has the {listing('name', twice)} already.")
        require(callable(constraints), "constraints must be a function: constraints=lambda sizing: [...].")
        self._gains, self._constraints = {**gains, **regularisers}, constraints
        self._weights = dict.fromkeys(gains, 1.0) | dict.fromkeys(regularisers, 0.0)
        self._base = BaseCase(self._setting, list(gains), checked_upgrades(upgrades, self._setting.net))

    def problem(self, weights: Mapping[str, float] = MappingProxyType({})) -> cp.Problem:
        """Eq. 29 whole, in money: a mixed-integer cone programme whose maximum is a plan's `objective`.

        Its `var_dict` has `units` (2, candidate), `power_kva` and `energy_kwh` (candidate,), and `p_mw`,
        `q_mvar` and `stored_kwh` (candidate, segment × hour). `plan(units=problem)` checks the units found.
        """
        chosen, *others = self._combinations(weights)
        require(not others, "a problem has one number for each weight, not a list.")
        sizing, cost, constraints = self._sizing()
        operation = Operation(self._setting, sizing.units)
        _, gain = weighted(operation, self._gains, chosen)
        names = ("power_kva", "energy_kwh", "p_mw", "q_mvar", "stored_kwh")
        constraints += [*operation.constraints, *named({name: getattr(operation, name) for name in names})]
        return cp.Problem(cp.Maximize(gain - cost), constraints)

    @cached
    def plan(
        self,
        weights: Mapping[str, float | Sequence[float]] = MappingProxyType({}),
        *,
        units: Mapping[Hashable, tuple[float, float]] | cp.Problem | None = None,
        gap: float = 0.005,
        time_limit_s: float | None = None,
        workers: WorkersLike = None,
        solver: str | None = None,
        progress: bool = True,
    ) -> GainPlan:
        """Maximise the weighted gains less the costs (Ghasemi Damavandi et al. 2018, eq. 29).

        `weights` names gains, whose weight is otherwise 1, and regularisers, otherwise 0. Where it gives
        lists, every combination is planned, and the plan with the highest net gain is returned. `units` fixes
        the (kVA, kWh) at each bus, or takes them from a solved `problem`; otherwise storage that leaves a
        limit worse is passed over. A `gap` of 0 proves the optimum. `time_limit_s` is for the whole call,
        which may then check only some years in AC. `workers`, as in `dnopt.sweep`, share out the
        combinations.
        """
        started, solver = time.time(), with_duals(solver)
        require_number("gap", gap)
        counts = None if units is None else self._counts(units)
        grid, start = self._combinations(weights), self._investment(counts).smallest()
        crew = Workers.of(workers, worth_it=len(grid) >= _WORTH_WORKERS)
        effort = Effort.of(max(gap, _LEAST_GAP), time_limit_s, Workers(), progress and crew.count == 1)
        deadline = effort.deadline
        effort = effort._replace(deadline=self._base.search_deadline(deadline, len(grid)))
        labels = [f"Weights {at + 1} of {len(grid)}" if len(grid) > 1 else "Units" for at in range(len(grid))]
        jobs = [
            partial(self._search, one, counts, start, effort, solver, label)
            for one, label in zip(grid, labels, strict=True)
        ]
        trials: list[Searched] = []
        status: Status = "optimal"
        bar = tqdm(total=len(grid), desc="Weights", disable=not progress or effort.progress)
        try:
            with bar, crew.holding([self]):
                for one in crew.each(jobs):
                    bar.update()
                    trials += [one] if one.search.best else []
                    status = max(status, one.search.status, key=_ENDINGS.index)
                    if status == "interrupted" or (status == "time_limit" and not one.search.best):
                        break
        except KeyboardInterrupt:
            status = "interrupted"
        if not trials:
            operation = BestSchedule(self._setting, self._gains, grid[0], solver)
            least = Search(status, best=Trial(start, [operation(start)], True), lower=-np.inf)
            trials.append(Searched(grid[0], least))
        forced_by = "" if not start.sizes.any() else "constraints" if units is None else "units"
        choice, others = Choice(self._base, trials, deadline), RunnersUp.none()
        if units is None and status != "interrupted":
            others = self._runners_up(choice.best.searched, effort._replace(deadline=deadline), solver)
        plan = gain_plan(self._base, choice, others, status, len(grid), forced_by, started)
        if isinstance(units, cp.Problem):
            plan = replace(plan, notes=(FROM_PROBLEM, *plan.notes))
        anyway = "" if plan.baseline_check.within_limits else "Limits are broken without storage too."
        warn_of(plan, remedy=anyway)
        return plan

    def _search(
        self,
        weights: dict[str, float],
        counts: np.ndarray | None,
        start: Point,
        effort: Effort,
        solver: str | None,
        label: str,
    ) -> Searched:
        units = self._whole_units(weights, counts, effort, solver)
        search = units.search(start.sizes, label, partial(improve, units, effort.gap))
        tried = [one for one in units.trials if one is not search.best and one.total <= units.trials[0].total]
        return Searched(weights, search, sorted(tried, key=lambda one: one.total))

    def _runners_up(self, chosen: Searched, effort: Effort, solver: str | None) -> RunnersUp:
        assert chosen.search.best
        if not chosen.units.any() or chosen.units[0].all():
            return RunnersUp.none()
        units = self._whole_units(chosen.weights, None, effort, solver)
        for trial in (chosen.search.best, *chosen.others):
            units.learn(trial)
        return runners_up(units, chosen.search.best, self._setting.candidates, effort.gap)

    def _whole_units(
        self, weights: dict[str, float], counts: np.ndarray | None, effort: Effort, solver: str | None
    ) -> WholeUnits:
        """With an investment of its own: CVXPY's variables cannot move between processes."""
        groups = np.kron(np.eye(2), self._setting.sections)
        schedule = BestSchedule(self._setting, self._gains, weights, solver)
        return WholeUnits(self._investment(counts), groups, schedule, effort)

    def _combinations(self, weights: Mapping[str, float | Sequence[float]]) -> list[dict[str, float]]:
        require(isinstance(weights, Mapping), 'weights must map names to numbers: weights={"peak": 1000}.')
        if unknown := [repr(name) for name in weights if name not in self._weights]:
            raise InputError(
                f"there is no {listing('gain', unknown)}; choose from {', '.join(self._weights)}."
            )
        choices = {name: np.ravel(given).tolist() for name, given in (self._weights | dict(weights)).items()}
        for name, values in choices.items():
            require(values, f"the weight of {name!r} is an empty list.")
            for value in values:
                require_number(f"the weight of {name!r}", value)
        return [dict(zip(choices, map(float, one), strict=True)) for one in product(*choices.values())]

    def _sizing(self) -> tuple[UnitSizing, cp.Expression, list[cp.Constraint]]:
        """With its cost, and all constraints on it."""
        setting = self._setting
        sizing = setting.storage.sizing(setting.candidates, setting.outlook.is_peak)
        cost = sum(setting.costs(sizing.units).values())
        return sizing, cost, [*sizing.constraints, *listed(self._constraints(sizing))]

    def _investment(self, fixed: np.ndarray | None) -> FirstStage:
        sizing, cost, constraints = self._sizing()
        hull = self._setting.storage.hull(sizing.units, self._setting.outlook.is_peak)
        constraints += hull if fixed is None else [sizing.units == fixed]
        return FirstStage(cost, constraints, [sizing.units])

    def _counts(self, units: Mapping[Hashable, tuple[float, float]] | cp.Problem) -> np.ndarray:
        candidates, storage = self._setting.candidates, self._setting.storage
        if isinstance(units, cp.Problem):
            solved = whole_values(units, "units", (2, len(candidates))).T * [
                storage.unit_kva,
                storage.unit_kwh,
            ]
            units = dict(zip(candidates, solved, strict=True))
        require(isinstance(units, Mapping), "units must map buses to (kVA, kWh): units={29: (100, 200)}.")
        counts = np.zeros((2, len(candidates)))
        for bus, sizes in units.items():
            require(bus in candidates, f"units names bus {bus!r}, which is no candidate.")
            require(np.shape(sizes) == (2,), f"the units at bus {bus} must be a pair (kVA, kWh).")
            for size in sizes:
                require_number(f"a size at bus {bus}", size)
            counts[:, candidates.index(bus)] = count = np.divide(sizes, [storage.unit_kva, storage.unit_kwh])
            require(
                np.allclose(count, count.round()),
                f"the sizes at bus {bus} must be multiples of {storage.unit_kva:g} kVA "
                f"and {storage.unit_kwh:g} kWh.",
            )
            most_kwh = storage._most_hours(self._setting.outlook.is_peak) * sizes[0]
            require(
                sizes[0] / storage.c_rate <= sizes[1] <= most_kwh and count.max() <= storage.max_units,
                f"{sizes[0]:g} kVA at bus {bus} need at least {sizes[0] / storage.c_rate:g} kWh by c_rate, "
                f"can cycle at most {most_kwh:g} kWh a day, and max_units is {storage.max_units}.",
            )
        return counts.round()
