"""Exporting a notebook's figures and tables, and comparing its results with print."""

from dnopt.reproduction.notebook import Reproduction

__all__ = ["Reproduction"]
