"""Generators, storage, capacitors and lines, planned stage by stage (Santos et al.)."""
