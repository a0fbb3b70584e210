"""Flow charts of the approaches to joining new buses."""

from matplotlib.figure import Figure

from .chart import Chart


def sequential_approach() -> Figure:
    """In place of Yi 2023, Fig. 5.1."""
    chart, x, aside, width = Chart(4.75), 3.3, 6.1, 2.9
    data = chart.box(x, 0.23, width, "New buses, by priority", "candidate lines, scenarios", kind="data")
    chart.frame((0.05, 0.56), (7.15, 3.2), "One round")
    group = chart.box(x, 0.9, width, "Take the next bus, or group of buses", kind="step")
    first = chart.box(x, 1.45, width, "First block", "the dispatch error that is allowed")
    siting = chart.box(x, 2.08, width, "Siting sub-stage", "its line, storage sites, lines to reinforce")
    done = chart.box(x, 2.85, 2.1, "All joined?", kind="test")
    keep = chart.box(aside, 1.75, 1.7, "Keep the new line", "all else stays open", kind="step")
    sizing = chart.box(x, 3.7, width, "Sizing sub-stage", "power, energy and ampacities")
    improve = chart.box(x, 4.42, width, "Improvement, if asked for", "re-attach one bus until nothing gains")
    plan = chart.box(aside, 4.42, 1.7, "Plan", "checked by AC power flow", kind="data")
    for above, below in ((data, group), (group, first), (first, siting), (siting, done), (sizing, improve)):
        chart.arrow(above.bottom, below.top)
    chart.arrow(done.bottom, (x, 3.2), sizing.top)
    chart.text(x + 0.15, 3.32, "yes")
    chart.arrow(done.right, (aside, done.right[1]), keep.bottom, label="no")
    chart.arrow(keep.top, (aside, group.right[1]), group.right)
    chart.arrow(improve.right, plan.left)
    return chart.figure


def second_block() -> Figure:
    """In place of Yi 2023, Fig. 5.2."""
    chart, width, left, right = Chart(2.2), 2.6, 1.55, 5.65
    masters = []
    for x, title, decides, daily, down in (
        (
            left,
            "Siting sub-stage",
            ["a tree of new lines, each with its conductor", "storage sites, lines to reinforce"],
            ["on the network with just that tree", "each chooses its own sizes"],
            "tree, sites, lines",
        ),
        (
            right,
            "Sizing sub-stage",
            ["power and energy of the storage", "ampacities of the reinforced lines"],
            ["sizes and ampacities are given", "lossy storage"],
            "sizes",
        ),
    ):
        chart.frame((x - 1.5, 0.05), (x + 1.5, 2.15), title)
        masters.append(chart.box(x, 0.62, width, "Master problem", *decides))
        days = chart.box(x, 1.66, width, "Daily subproblems, in parallel", *daily)
        chart.exchange(masters[-1], days, down, "cuts")
    fixed = chart.box(3.6, 0.62, 0.7, "Fix", "tree, sites", "and lines", kind="data")
    chart.arrow(masters[0].right, fixed.left)
    chart.arrow(fixed.right, masters[1].left)
    return chart.figure


def simultaneous_approach() -> Figure:
    """In place of Yi 2023, Fig. 5.3, beside the exact variant."""
    chart, x, width, left, right = Chart(3.95), 3.6, 2.9, 1.8, 5.4
    first = chart.box(x, 0.23, width, "First block", "with all the new buses")
    chart.frame((0.05, 0.8), (3.55, 3.2), "Simultaneous")
    chart.frame((3.65, 0.8), (7.15, 3.2), "Exact")
    steps = [
        chart.box(left, 1.35, width, "Siting for each day-type", "its best among all trees"),
        chart.box(left, 2.1, width, "Siting for all days", "the best among those trees"),
        chart.box(left, 2.85, width, "Sizing sub-stage", "power, energy and ampacities"),
    ]
    exact = chart.box(
        right, 2.1, width, "One search for all days", "all trees, sites and lines", "and all sizes"
    )
    plan = chart.box(x, 3.7, 2.0, "Plan", "checked by AC power flow", kind="data")
    chart.arrow(first.left, (left, first.left[1]), steps[0].top)
    chart.arrow(first.right, (right, first.right[1]), exact.top)
    chart.arrow(steps[0].bottom, steps[1].top)
    chart.arrow(steps[1].bottom, steps[2].top)
    chart.arrow(steps[2].bottom, (left, plan.left[1]), plan.left)
    chart.arrow(exact.bottom, (right, plan.right[1]), plan.right)
    return chart.figure
