"""Conversion from and to pandapower, which is imported only when a network is written."""

from dnopt.io.pandapower.read import from_pandapower
from dnopt.io.pandapower.write import to_pandapower

__all__ = ["from_pandapower", "to_pandapower"]
