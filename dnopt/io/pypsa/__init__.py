"""PyPSA's tables, and those of ding0 and eDisGo, which share their columns and units."""
