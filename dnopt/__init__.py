"""Planning of radial distribution networks with CVXPY, checked by AC power flow."""

from dnopt import formulations
from dnopt.assets.conductors import standard_conductors
from dnopt.assets.new_buses import NewBuses
from dnopt.assets.reinforcement import Reinforcement
from dnopt.assets.storage import Storage
from dnopt.assets.storage_units import StorageUnits
from dnopt.errors import InputError, ResultWarning, SolveError
from dnopt.formulations._control import Control
from dnopt.grid.network import Network
from dnopt.grid.power_flow import PowerFlow, power_flow
from dnopt.io.cases import load_case, load_day_types
from dnopt.io.pandapower import from_pandapower, to_pandapower
from dnopt.planning.dispatchability import Dispatchability
from dnopt.planning.expansion import Expansion
from dnopt.planning.expected_gain import gains
from dnopt.planning.expected_gain.outlook import Outlook
from dnopt.planning.expected_gain.study import ExpectedGain
from dnopt.planning.expected_gain.upgrades import Upgrade
from dnopt.planning.optimal_power_flow import opf
from dnopt.planning.prices import Prices
from dnopt.planning.single_block import SingleBlock
from dnopt.results.gain_plan import GainPlan
from dnopt.results.plan import Plan
from dnopt.scenarios import DayTypes, Scenarios
from dnopt.scenarios.measured_days import MeasuredDays

__all__ = [
    "Control",
    "DayTypes",
    "Dispatchability",
    "Expansion",
    "ExpectedGain",
    "GainPlan",
    "InputError",
    "MeasuredDays",
    "Network",
    "NewBuses",
    "Outlook",
    "Plan",
    "PowerFlow",
    "Prices",
    "Reinforcement",
    "ResultWarning",
    "Scenarios",
    "SingleBlock",
    "SolveError",
    "Storage",
    "StorageUnits",
    "Upgrade",
    "formulations",
    "from_pandapower",
    "gains",
    "load_case",
    "load_day_types",
    "opf",
    "power_flow",
    "standard_conductors",
    "to_pandapower",
]
