"""The columns of MATPOWER's tables, in their order."""

BUS = ["BUS_I", "BUS_TYPE", "PD", "QD", "GS", "BS", "BUS_AREA", "VM", "VA", "BASE_KV", "ZONE", "VMAX", "VMIN"]
GEN = ["GEN_BUS", "PG", "QG", "QMAX", "QMIN", "VG", "MBASE", "GEN_STATUS"]
BRANCH = ["F_BUS", "T_BUS", "BR_R", "BR_X", "BR_B", "RATE_A", "RATE_B", "RATE_C", "TAP", "SHIFT", "BR_STATUS"]
TABLES = {"bus": BUS, "gen": GEN, "branch": BRANCH}
BUS_TYPES = {"PQ": 1, "PV": 2, "REF": 3, "NONE": 4}

#: The headings that the case files' own comments use, where they differ.
HEADINGS = {
    "bus": {"type": "BUS_TYPE", "area": "BUS_AREA", "bus": "BUS_I"},
    "gen": {"bus": "GEN_BUS", "status": "GEN_STATUS"},
    "branch": {
        "r": "BR_R",
        "x": "BR_X",
        "b": "BR_B",
        "ratio": "TAP",
        "angle": "SHIFT",
        "status": "BR_STATUS",
    },
}
