"""Solvers, the refresh loop and Benders decomposition."""
