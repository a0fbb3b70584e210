"""Flow charts of the planning algorithms."""

from matplotlib.figure import Figure

from .chart import Box, Chart


def single_block_algorithm() -> Figure:
    """The planning method of Chapter 2 (in place of Yi 2023, Fig. 2.3)."""
    chart, x, aside, width = Chart(4.32), 3.6, 6.25, 2.7
    scenarios = chart.box(x, 0.23, width, "Scenarios", "for each day-type and year", kind="data")
    start = chart.box(x, 0.85, width, "Starting plan", "found without the network")
    chart.arrow(scenarios.bottom, start.top)

    chart.frame((0.05, 1.2), (7.15, 3.53), "Benders decomposition")
    master = chart.box(x, 1.62, width, "Master problem (MILP)", "investment in sites and sizes")
    days = chart.box(
        x,
        2.45,
        width,
        "Daily subproblems, in parallel",
        "PWL-OPF or the reduced model",
        "dispatch error + offset + losses",
    )
    gap = chart.box(x, 3.22, 1.7, "Gap closed?", kind="test")
    chart.arrow(start.bottom, master.top)
    chart.exchange(master, days, "sites and sizes", "cuts")
    chart.arrow(days.bottom, gap.top)
    chart.arrow(gap.right, (aside, gap.right[1]), (aside, master.right[1]), master.right, label="no")

    check = chart.box(x, 4.08, width, "AC power flow check", "do the limits hold?", kind="step")
    plan = chart.box(aside, 4.08, 1.5, "Plan", "sites, sizes and costs", kind="data")
    chart.arrow(gap.bottom, check.top, label="yes")
    chart.arrow(check.right, plan.left)
    return chart.figure


def two_block_algorithm() -> Figure:
    """The whole planning method (in place of Yi 2023, Fig. 3.1)."""
    chart, x, aside, width = Chart(7.0), 3.9, 6.25, 2.7
    scenarios = chart.box(x, 0.23, width, "Scenarios", "for each day-type and year", kind="data")

    chart.frame((0.05, 0.56), (7.15, 2.05), "First block: how much dispatch error to leave")
    first = chart.box(
        x, 1.03, width, "Lossless planning", "Benders over the storage sizes", "investment + imbalance price"
    )
    voltage = chart.box(x, 1.72, 1.7, "Voltages hold?", kind="test")
    network = chart.box(aside, 1.03, 1.5, "Add the network", "where a limit breaks", kind="step")
    bound = chart.box(
        x, 2.45, width, "Bound on the leftover dispatch error", "and a starting plan", kind="data"
    )
    chart.arrow(scenarios.bottom, first.top)
    chart.arrow(first.bottom, voltage.top)
    chart.arrow(voltage.right, (aside, voltage.right[1]), network.bottom, label="no")
    chart.arrow(network.left, first.right)
    chart.arrow(voltage.bottom, bound.top, label="yes")

    chart.frame((0.05, 2.78), (7.15, 6.3), "Second block: where to build, on the exact grid model")
    master = chart.box(x, 3.2, width, "Master problem (MILP)", "investment in sites and sizes")
    days = chart.box(
        x,
        3.98,
        width,
        "Daily subproblems, in parallel",
        "AR-OPF or its reduced form",
        "losses + unserved energy",
    )
    gap = chart.box(x, 4.68, 1.7, "Gap closed?", kind="test")
    update = chart.box(x, 5.35, width, "Algorithm 3.1", "update the loss deviations", kind="step")
    settled = chart.box(x, 5.97, 1.7, "Settled?", kind="test")
    chart.arrow(bound.bottom, master.top)
    chart.exchange(master, days, "sites and sizes", "cuts")
    chart.arrow(days.bottom, gap.top)
    chart.arrow(gap.right, (aside, gap.right[1]), (aside, master.right[1]), master.right, label="no")
    chart.arrow(gap.bottom, update.top, label="yes")
    chart.arrow(update.bottom, settled.top)
    chart.arrow(settled.left, (1.55, settled.left[1]), (1.55, master.left[1]), master.left, label="no")

    check = chart.box(
        x, 6.72, width, "AC power flow check", "is the model exact, do the limits hold?", kind="step"
    )
    plan = chart.box(aside, 6.72, 1.5, "Plan", "sites, sizes and costs", kind="data")
    chart.arrow(settled.bottom, check.top, label="yes")
    chart.arrow(check.right, plan.left)
    return chart.figure


def one_and_two_blocks() -> Figure:
    """The methods of Chapters 2 and 3 side by side (in place of Yi 2023, Fig. 3.2)."""
    chart, width = Chart(4.6), 2.7

    def benders(x: float, y: float, stage: str, model: str, objective: str) -> tuple[Box, Box]:
        chart.frame((x - 1.65, y - 0.45), (x + 1.65, y + 1.15), stage)
        master = chart.box(x, y, width, "Master problem (MILP)", "investment")
        days = chart.box(x, y + 0.78, width, "Daily subproblems", model, objective)
        chart.exchange(master, days, "sites and sizes", "cuts")
        return master, days

    def panel(x: float, title: str, first: Box, last: Box) -> None:
        chart.text(x, 0.1, title, size=8.5)
        chart.arrow(chart.box(x, 0.42, width, "Scenarios", kind="data").bottom, first.top)
        chart.arrow(last.bottom, chart.box(x, 4.42, width, "Plan", kind="data").top)

    x = 1.75
    panel(x, "(a) One block", *benders(x, 2.1, "Single block", "PWL-OPF", "dispatch error + offset + losses"))

    x = 5.45
    chart.frame((x - 1.65, 0.68), (x + 1.65, 1.55), "First block")
    first = chart.box(
        x, 1.19, width, "Lossless planning", "Benders over the storage sizes", "investment + imbalance price"
    )
    bound = chart.box(
        x, 1.98, width, "Bound on the leftover dispatch error", "and a starting plan", kind="data"
    )
    master, days = benders(x, 2.85, "Second block", "AR-OPF with Algorithm 3.1", "losses + unserved energy")
    chart.arrow(first.bottom, bound.top)
    chart.arrow(bound.bottom, master.top)
    panel(x, "(b) Two blocks", first, days)
    return chart.figure


def co_planning_algorithm() -> Figure:
    """Storage and line reinforcement planned together (in place of Yi 2023, Fig. 4.1)."""
    chart, x, aside, width = Chart(5.07), 3.6, 6.25, 2.7
    scenarios = chart.box(x, 0.23, width, "Scenarios", "for each day-type and year", kind="data")

    chart.frame((0.05, 0.56), (7.15, 1.4), "First block")
    first = chart.box(x, 1.0, width, "Lossless planning", "storage only", "investment + imbalance price")
    bound = chart.box(x, 1.72, width, "Bound on the leftover dispatch error", kind="data")
    chart.arrow(scenarios.bottom, first.top)
    chart.arrow(first.bottom, bound.top)

    chart.frame((0.05, 2.02), (7.15, 3.65), "Second block")
    second = chart.box(
        x,
        2.52,
        width,
        "Storage and line reinforcement",
        "Benders decomposition",
        "with the line impedances held fixed",
    )
    settled = chart.box(x, 3.33, 2.3, "Ampacities settled?", kind="test")
    update = chart.box(aside, 2.52, 1.5, "Update $r$, $x$, $b$", "from the conductor fits", kind="step")
    chart.arrow(bound.bottom, second.top)
    chart.arrow(second.bottom, settled.top)
    chart.arrow(settled.right, (aside, settled.right[1]), update.bottom, label="no")
    chart.arrow(update.left, second.right)

    operate = chart.box(x, 4.2, width, "Operate the plan", "on the reinforced network")
    check = chart.box(
        x, 4.83, width, "AC power flow check", "is the model exact, do the limits hold?", kind="step"
    )
    plan = chart.box(aside, 4.83, 1.5, "Plan", "storage, lines and costs", kind="data")
    chart.arrow(settled.bottom, operate.top, label="yes")
    chart.arrow(operate.bottom, check.top)
    chart.arrow(check.right, plan.left)
    return chart.figure


def siting_and_sizing() -> Figure:
    """The second block in two sub-stages (in place of Yi 2023, Fig. 4.2)."""
    chart, width, left, right = Chart(2.89), 2.6, 1.55, 5.65

    def sub_stage(x: float, title: str, decides: list[str], daily: list[str], down: str) -> Box:
        chart.frame((x - 1.5, 0.05), (x + 1.5, 2.15), title)
        master = chart.box(x, 0.62, width, "Master problem", *decides)
        days = chart.box(x, 1.66, width, "Daily subproblems, in parallel", *daily)
        chart.exchange(master, days, down, "cuts")
        return master

    siting = sub_stage(
        left,
        "Siting sub-stage",
        ["binaries only: sites $U$, lines $X$", "fixed costs"],
        ["each chooses its own sizes and ampacities", "at its share of their cost", "ideal storage"],
        "sites and lines",
    )
    sizing = sub_stage(
        right,
        "Sizing sub-stage",
        ["power, energy and ampacity", "costs that grow with size"],
        ["sizes and ampacities are given", "cost of operation only", "lossy storage"],
        "sizes and ampacities",
    )
    fixed = chart.box(3.6, 0.62, 0.7, "Fix", "sites $U$,", "lines $X$", kind="data")
    chart.arrow(siting.right, fixed.left)
    chart.arrow(fixed.right, sizing.left)
    plan = chart.box(right, 2.65, width, "Plan", "sites, lines, sizes and ampacities", kind="data")
    chart.arrow((right, 2.15), plan.top, label="gap closed")
    return chart.figure
