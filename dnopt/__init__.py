"""Planning of radial distribution networks with CVXPY, checked by AC power flow."""

from dnopt.errors import InputError, ResultWarning, SolveError
from dnopt.grid.network import Network
from dnopt.grid.power_flow import PowerFlow, power_flow

__all__ = ["InputError", "Network", "PowerFlow", "ResultWarning", "SolveError", "power_flow"]
