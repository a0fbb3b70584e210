"""A study small enough for brute force, and its undecomposed problem."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pandas as pd
import scipy.sparse as sparse
from once import once

import dnopt
from dnopt.formulations._choice import builder_for
from dnopt.planning.dispatch.blocks import second_block
from dnopt.planning.dispatch.day_task import Solving
from dnopt.scenarios import Day
from dnopt.two_stage.day_problem import DayProblem

CANDIDATES = ["a", "c", "e"]
STORAGE = dnopt.Storage(cost_per_site=20_000, max_power_kva=2000, max_energy_kwh=5000, c_rate=0.5)
LIMITS = {
    "free": {},
    "ampacity": {"max_i_a": {"s-d": 35.0}},
    "voltage": {"vmin_pu": 0.9832},
}


def feeder(**limits):
    """Two branches from one source."""
    ends = [("s", "a"), ("a", "b"), ("b", "c"), ("s", "d"), ("d", "e")]
    lines = pd.DataFrame(ends, index=[f"{a}-{b}" for a, b in ends], columns=["from_bus", "to_bus"])
    lines = lines.assign(
        r_ohm=[1.5, 2, 2.5, 2, 3], x_ohm=[1, 1, 1.5, 1, 2], b_us=150.0, max_i_a=200.0, length_km=5.0
    )
    buses = pd.DataFrame({"vn_kv": 20.0, "p_mw": [0, 0.3, 0.4, 0.6, 0.3, 0.8]}, index=list("sabcde"))
    return dnopt.Network(buses.assign(q_mvar=0.3 * buses.p_mw), lines, {"s": 1.0}).with_limits(**limits)


def scenarios(seed=0):
    rng, load, days = np.random.default_rng(seed), feeder().buses.p_mw.to_numpy(), []
    for year, shape in ((1, [0.5, 1.0, 0.8, 0.6]), (4, [0.6, 0.9, 1.15, 0.7])):
        p_mw = load[:, None, None] * np.array(shape) * (1 + 0.1 * rng.normal(size=(6, 3, 4)))
        days.append(
            Day(p_mw, 0.3 * p_mw, [0.5, 0.3, 0.2], step_h=6, days=1800, year=year, name=f"year {year}")
        )
    return dnopt.Scenarios(days)


def study(limit="free", **settings):
    return dnopt.Dispatchability(
        feeder(**LIMITS[limit]), scenarios(), CANDIDATES, **{"storage": STORAGE} | settings
    )


@once
def planned(limit="free"):
    return study(limit).plan(gap=1e-4, progress=False)


def held_of(plan):
    """The allowed error and the loss deviations of a plan, over the snapshots of both days."""
    allowed = np.concatenate([day.allowed_error_mw.ravel() for day in plan.days])
    return allowed, LESS_MEAN @ np.concatenate([day.loss_mw.ravel() for day in plan.days])


P_MW, Q_MVAR = (np.hstack([getattr(day, part) for day in scenarios()]) for part in ("p_mw", "q_mvar"))
HOURS = np.concatenate([np.repeat(day.probability, 4) * 6 * day.days / 1.07**day.year for day in scenarios()])
EXPECTED_BY_DAY = np.kron(np.eye(2), np.repeat([0.5, 0.3, 0.2], 4)[:, None])
LESS_MEAN = sparse.csr_array(
    np.kron(np.eye(2), np.eye(12) - np.kron(np.tile([0.5, 0.3, 0.2], (3, 1)), np.eye(4)))
)


class Whole:
    """Both days in one problem, with curtailment on offer where a limit of `net` breaks.

    The sites are free, or fixed at `sites`, which leaves no integers. `cells` are the buses of the units.
    """

    def __init__(self, net, sites=None, storage=STORAGE, cells=None):
        self.controls, self.constraints, self.investment, self.charging = [], [], 0.0, np.zeros(24)
        if sites is None:
            self.sizing = sizing = storage.sizing(CANDIDATES)
            self.power_kva, self.energy_kwh = sizing.power_kva, sizing.energy_kwh
            self.constraints, self.investment, sites = sizing.constraints, sizing.cost, CANDIDATES
        elif sites:
            self.power_kva, self.energy_kwh = power, energy = [
                1e3 * cp.Variable(len(sites)) for _ in range(2)
            ]
            self.constraints = [
                power / 1e3 >= 1e-3,
                power / 1e3 <= 2,
                energy / 1e3 <= 5,
                power / 1e3 <= energy / 2e3,
            ]
            self.investment = 20_000 * len(sites) + 200 * cp.sum(power) + 300 * cp.sum(energy)
        if sites:
            units = storage.operation(
                cells or sites, self.power_kva, self.energy_kwh, n_steps=4, step_h=6, n_scenarios=6
            )
            self.controls, self.charging = [units], cp.sum(units.p_mw, axis=0)
            self.constraints = [*self.constraints, units.p_mw @ EXPECTED_BY_DAY == 0]

        flow, share = dnopt.power_flow(net, P_MW, Q_MVAR), np.zeros(P_MW.shape)
        tight = (flow.loading_percent.max(axis=0) > 99) | (
            flow.vm_pu.min(axis=0) < net.buses.vmin_pu.max() + 5e-4
        )
        if tight.any():
            offered = cp.Variable((6, tight.sum()), nonneg=True)
            share = offered @ sparse.csr_array(np.eye(24)[tight])
            cut = [-cp.multiply(part, share) for part in (P_MW, Q_MVAR)]
            self.controls.append(dnopt.Control(list("sabcde"), *cut, [offered <= 1]))
        #: The dispatch error, but for the losses.
        self.error = LESS_MEAN @ cp.sum(cp.multiply(P_MW, 1 - share), axis=0) + self.charging
        self.curtailed = cp.sum(cp.multiply(P_MW + Q_MVAR, share), axis=0)

    def minimise(self, net, formulation, rate):
        """`rate(grid)` is the cost of an hour in each snapshot, but for curtailment."""
        p_mw, q_mvar = (np.pad(part, ((0, len(net.buses) - 6), (0, 0))) for part in (P_MW, Q_MVAR))
        self.result = dnopt.opf(
            net,
            p_mw,
            q_mvar,
            self.controls,
            formulation,
            lambda grid: (self.investment + HOURS @ (rate(grid) + 1e5 * self.curtailed)) / 1e4,
            constraints=lambda _: self.constraints,
        )
        return 1e4 * self.result.objective

    def second_block(self, net, formulation, allowed, loss_deviation, loss_weight=6000):
        beyond = cp.pos(cp.abs(self.error + loss_deviation) - allowed)
        return self.minimise(net, formulation, lambda grid: 1e5 * beyond + loss_weight * grid.loss_mw)

    def sites(self):
        return [bus for bus, built in zip(CANDIDATES, self.sizing.built.value, strict=True) if built > 0.5]


class SecondBlockDay:
    """One day's subproblem, with its cut, at any design."""

    def __init__(self, decision, task, gap=1e-8, **options):
        (day,) = Solving(builder_for("reduced"), gap=gap).days(
            second_block, [task], decision.links, **options
        )
        self._decision, self._day = decision, replace(day, linked=decision._stage.linked, floor=0.0)

    def sizes(self, design):
        return self._decision._point(design).sizes

    def __call__(self, design, guess=None, settle=True):
        return self._day(self._decision._point(design), guess, settle)

    def assert_cuts_lie_below(self, designs, noise):
        solved = [(self.sizes(design), self(design)) for design in designs]
        for here, cut in solved:
            for there, truth in solved:
                promised = cut.value + cut.slope @ (there - here) + cut.held_slope @ (truth.held - cut.held)
                assert promised <= truth.value + noise(cut.value, truth.value)


def bounded(study, plan, at):
    return replace(study._days[at], allowed_error_mw=plan.days[at].allowed_error_mw.ravel())


def stop_at(monkeypatch, call, how):
    calls, solve = [], DayProblem.__call__

    def counted(operation, *arguments):
        calls.append(
            operation.operate.keywords.get("on_network", "by_site" not in operation.operate.keywords)
        )
        if call(calls):
            how()
        return solve(operation, *arguments)

    monkeypatch.setattr(DayProblem, "__call__", counted)


def press_ctrl_c():
    raise KeyboardInterrupt
