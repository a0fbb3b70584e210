"""Stating every day once, to see which variables are whose."""

from collections.abc import Sequence
from typing import NamedTuple

import cvxpy as cp
from cvxpy.lin_ops.lin_utils import ID_COUNTER

from dnopt.errors import InputError
from dnopt.formulations._lossless_voltage import no_network
from dnopt.grid.network import Network
from dnopt.scenarios import Day
from dnopt.solving.first_stage import variables_of
from dnopt.two_stage.day_model import Operate, subproblem_of
from dnopt.two_stage.day_problem import name_of, naming
from dnopt.two_stage.parts import stated


class Survey(NamedTuple):
    """The investments' variables that the days use, and each day's own that were made before the day was."""

    linked: list[cp.Variable]
    lasting: list[list[cp.Variable]]


def survey(net: Network, days: Sequence[Day], operate: Operate, owned: Sequence[cp.Variable] = ()) -> Survey:
    owners, users, lasting = {one.id for one in owned}, dict[int, int](), []
    for at, day in enumerate(days):
        with naming(day):
            first_id, subproblem = ID_COUNTER.count, subproblem_of(operate, day)
            grid = no_network(net, day.p_mw, day.q_mvar, subproblem.controls)
            cost, constraints = stated(subproblem, grid)
        variables = variables_of([*grid._withdrawals.expressions, *grid.constraints, cost, *constraints])
        for variable in variables:
            if (other := users.setdefault(variable.id, at)) != at and variable.id not in owners:
                raise InputError(
                    f"the days {name_of(days[other])} and {name_of(day)} share the variable "
                    f"{variable.name()}, which no "
                    "investment owns. Make it anew for each day; or decide it once for all days, in a "
                    "dnopt.Investment "
                    "of a dnopt.TwoStage."
                )
        lasting.append([one for one in variables if one.id not in owners and one.id < first_id])
    return Survey([one for one in owned if one.id in users], lasting)
