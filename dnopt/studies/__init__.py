"""Whole studies from a file: `dnopt run`."""
