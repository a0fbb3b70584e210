"""The next best sites: what it costs to move the units of one chosen bus to a candidate that has none."""

import time
from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from dnopt.errors import SolveError
from dnopt.planning.expected_gain.choice import Searched
from dnopt.planning.expected_gain.operation import BestSchedule
from dnopt.results.check import plain_id
from dnopt.results.gain_plan import RUNNER_UP_COLUMNS
from dnopt.solving.whole import WholeStage

_ROWS, _MOST_SOLVES = 5, 15
# Moves that differ by less than this share of the objective are ties.
_TIE = 1e-5


class RunnersUp(NamedTuple):
    """The `notes` say why cheaper moves may be missing."""

    table: pd.DataFrame
    notes: tuple[str, ...] = ()


class _Move(NamedTuple):
    at_least: float
    site: int
    other: int


def runners_up(chosen: Searched, stage: WholeStage, operation: BestSchedule, deadline: float) -> RunnersUp:
    """Moves are scheduled in the order of their bounds, until no other can be among the cheapest."""
    assert chosen.search.best
    best, buses = chosen.search.best, [plain_id(bus) for bus in operation.setting.candidates]
    rows: list[tuple[object, object, float, float]] = []
    stopped_by = ""
    try:
        for at_least, site, other in sorted(_moves(chosen, deadline)):
            if len(rows) >= _ROWS and at_least >= rows[_ROWS - 1][2] - _TIE * best.size:
                break
            if (point := stage.at(_moved(chosen.units, site, other))) is None:
                continue
            if len(rows) == _MOST_SOLVES:
                stopped_by = f"only the {_MOST_SOLVES} most promising moves were scheduled"
                break
            _keep_to(deadline)
            extra_cost = point.cost + operation(point).value - best.total
            rows.append((buses[site], buses[other], extra_cost, at_least))
            rows.sort(key=lambda row: row[2])
    except TimeoutError:
        stopped_by = "time_limit_s left no time for them"
    except KeyboardInterrupt:
        stopped_by = "the search for them was interrupted"
    except SolveError as error:
        stopped_by = str(error).rstrip(".")
    notes = (f"Runner-up sites may be missing: {stopped_by}.",) if stopped_by else ()
    return RunnersUp(pd.DataFrame(rows[:_ROWS], columns=RUNNER_UP_COLUMNS), notes)


def _moves(chosen: Searched, deadline: float) -> Iterator[_Move]:
    """The same units cost the same at any bus, so only the gains change."""
    prices, built = chosen.schedule.prices, chosen.units[0] > 0
    for site, other in product(np.flatnonzero(built), np.flatnonzero(~built)):
        _keep_to(deadline)
        yield _Move(prices.least_cost(_moved(chosen.units, site, other)) - prices.cost, site, other)


def _moved(units: np.ndarray, site: int, other: int) -> np.ndarray:
    moved = units.copy()
    moved[:, [site, other]] = units[:, [other, site]]
    return moved.ravel()


def _keep_to(deadline: float) -> None:
    if time.time() >= deadline:
        raise TimeoutError
