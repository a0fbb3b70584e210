"""The columns of MATPOWER's tables, in their order."""

BUS = ["BUS_I", "BUS_TYPE", "PD", "QD", "GS", "BS", "BUS_AREA", "VM", "VA", "BASE_KV", "ZONE", "VMAX", "VMIN"]
GEN = ["GEN_BUS", "PG", "QG", "QMAX", "QMIN", "VG", "MBASE", "GEN_STATUS"]
BRANCH = ["F_BUS", "T_BUS", "BR_R", "BR_X", "BR_B", "RATE_A", "RATE_B", "RATE_C", "TAP", "SHIFT", "BR_STATUS"]
TABLES = {"bus": BUS, "gen": GEN, "branch": BRANCH}
#: The columns of PowerModels' tables that are read.
EXTENSIONS = {
    "switch": ["f_bus", "t_bus", "psw", "qsw", "state", "thermal_rating", "status"],
    "storage": ["storage_bus", "ps", "qs", "status"],
}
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


def _numbered(names: list[str] | str, first: int = 1) -> dict[str, int]:
    return {name: at for at, name in enumerate(names.split() if isinstance(names, str) else names, first)}


#: What each of MATPOWER's index functions returns, in its order, which is not that of the columns.
INDICES = {
    "idx_bus": BUS_TYPES | _numbered([*BUS, "LAM_P", "LAM_Q", "MU_VMAX", "MU_VMIN"]),
    "idx_brch": _numbered(BRANCH)
    | _numbered("PF QF PT QT MU_SF MU_ST", 14)
    | _numbered("ANGMIN ANGMAX", 12)
    | _numbered("MU_ANGMIN MU_ANGMAX", 20),
    "idx_gen": _numbered([*GEN, "PMAX", "PMIN"])
    | _numbered("MU_PMAX MU_PMIN MU_QMAX MU_QMIN", 22)
    | _numbered("PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF", 11),
    "idx_cost": _numbered("PW_LINEAR POLYNOMIAL") | _numbered("MODEL STARTUP SHUTDOWN NCOST COST"),
}
