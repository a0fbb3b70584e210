"""Planning of radial distribution networks with CVXPY, checked by AC power flow."""

from dnopt.errors import InputError, ResultWarning, SolveError
from dnopt.grid.network import Network
from dnopt.grid.power_flow import PowerFlow, power_flow
from dnopt.scenarios import DayTypes, Scenarios

__all__ = [
    "DayTypes",
    "InputError",
    "Network",
    "PowerFlow",
    "ResultWarning",
    "Scenarios",
    "SolveError",
    "power_flow",
]
