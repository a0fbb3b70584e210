"""Measured time series from users' files."""

from dnopt.io.series.read import read_series

__all__ = ["read_series"]
