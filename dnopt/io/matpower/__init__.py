"""MATPOWER cases: as scripts, MAT files and tables."""
