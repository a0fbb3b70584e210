"""Choosing which lines are open."""
