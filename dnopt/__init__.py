"""Planning of radial distribution networks with CVXPY, checked by AC power flow."""

from dnopt.errors import InputError, ResultWarning, SolveError
from dnopt.grid.network import Network
from dnopt.grid.power_flow import PowerFlow, power_flow
from dnopt.io.cases import load_case
from dnopt.io.pandapower import from_pandapower, to_pandapower
from dnopt.scenarios import DayTypes, Scenarios

__all__ = [
    "DayTypes",
    "InputError",
    "Network",
    "PowerFlow",
    "ResultWarning",
    "Scenarios",
    "SolveError",
    "from_pandapower",
    "load_case",
    "power_flow",
    "to_pandapower",
]
