"""Closed loops, the lines that have a switch, and switch states written back to pandapower."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from feeders import radial_states, random_feeder
from pandapower_nets import add_line, assert_agree, small_net, solved
from test_multi_stage import feeder, study

import dnopt


def ring():
    """`small_net` with line 9 from the source to bus 12. The loss is least with line 8 open."""
    pp_net = small_net()
    add_line(pp_net, 10, 12, index=9)
    return pp_net


def saved(folder, buses, lines, sources):
    buses.assign(source_vm_pu=pd.Series(sources)).to_csv(folder / "buses.csv", index_label="bus")
    lines.to_csv(folder / "lines.csv", index_label="line")
    return folder


def open_lines(net):
    return net.lines.index[~net.lines.closed].tolist()


@pytest.mark.parametrize("seed", [1, 3])
def test_loops_are_opened_for_the_least_loss_of_all_radial_states(tmp_path, seed):
    net = random_feeder(seed, 9, n_sources=2, open_lines=2)
    least_mw = min(dnopt.power_flow(state).loss_mw[0] for state in radial_states(net))
    saved(tmp_path, net.buses, net.lines.assign(closed=True), net.sources)
    with pytest.raises(dnopt.InputError, match=r"not radial.*open_loops=True"):
        dnopt.read_network(tmp_path)
    with pytest.warns(dnopt.ResultWarning, match="meshed. Opened line"):
        opened = dnopt.read_network(tmp_path, open_loops=True)
    assert "merged" not in opened.lines  # lines side by side would both stay closed
    assert dnopt.power_flow(opened).loss_mw[0] == pytest.approx(least_mw, rel=1e-9)


def test_a_study_opens_loops_and_says_where(tmp_path):
    net = feeder()
    saved(tmp_path, net.buses, net.lines.assign(closed=True), net.sources)
    text = 'method = "reconfiguration"\nnetwork = {file = "buses.csv", open_loops = true}\nsolve = {gap = 1}'
    (tmp_path / "study.toml").write_text(text)
    with pytest.warns(dnopt.ResultWarning, match=r"Opened line 2 \(2 to 3\)"):
        assert dnopt.run_study(tmp_path / "study.toml", tmp_path / "out").open_lines == (2,)


def test_a_loop_is_opened_at_a_switch_if_it_has_one():
    pp_net = ring()
    pp.create_switch(pp_net, 12, 2, "t")
    pp.create_switch(pp_net, pp.create_bus(pp_net, 20), 11, "b")
    with pytest.warns(dnopt.ResultWarning, match=r"line 8 \(11 to 12\).*No switchable line"):
        dnopt.from_pandapower(pp_net, open_loops=True)
    pp.create_switch(pp_net, 10, 5, "l")
    with pytest.warns(dnopt.ResultWarning, match=r"Opened line 5 \(10 to 11\), for the least loss"):
        net = dnopt.from_pandapower(pp_net, open_loops=True)
    pp_net.switch.loc[2, "closed"] = False
    assert_agree(net, pp_net)


def test_lines_side_by_side_are_opened_together():
    pp_net = ring()
    add_line(pp_net, 11, 12, index=20)
    with pytest.warns(dnopt.ResultWarning, match="with 20 beside it"):
        best = dnopt.reconfigure(dnopt.from_pandapower(pp_net, open_loops=True), gap=1)
    lines = dnopt.apply_to_pandapower(best, pp_net).line
    assert list(lines.index[~lines.in_service]) == [8, 20]


@pytest.mark.parametrize(
    ("switched", "switchable", "opened", "is_narrowed"),
    [([], None, 9, True), ([8], None, 8, True), ([], [5, 8, 9], 8, False)],
)
def test_only_lines_with_a_switch_change_by_default(switched, switchable, opened, is_narrowed):
    pp_net = ring()
    for line in (9, *switched):
        pp.create_switch(pp_net, 12, line, "l", closed=line != 9)
    best = dnopt.reconfigure(dnopt.from_pandapower(pp_net), switchable=switchable, gap=1)
    assert (best.open_lines, "Only lines with a switch" in str(best)) == ([opened], is_narrowed)

    written = dnopt.apply_to_pandapower(best, pp_net)
    assert_agree(best.net, written)
    assert written.line.in_service.all() == (switchable is None) and not pp_net.switch.closed[0]


def test_switches_come_back_from_pandapower():
    net = feeder()
    assert "has_switch" not in dnopt.from_pandapower(dnopt.to_pandapower(net)).lines
    net.lines["has_switch"] = [False, True, False, True]
    back = dnopt.from_pandapower(dnopt.to_pandapower(net))
    assert (list(back.lines.has_switch), open_lines(back)) == ([False, True, False, True], [3])


def test_a_plan_in_stages_switches_only_where_there_is_a_switch():
    net = feeder()
    net.lines["has_switch"] = [False, True, False, True]
    plan = study({}, net, lines=dnopt.LineChoices(switchable="all")).plan(progress=False, workers=1)
    assert open_lines(plan.apply(net, 1)) == [1]  # line 2 would be better
    assert any("2 had none" in note for note in plan.notes)


def test_a_switch_limits_its_line_or_transformer():
    pp_net = small_net()
    for bus, element, kind, ka in ((10, 5, "l", 0.2), (11, 5, "l", 0.1), (11, 8, "l", 2), (12, 2, "t", 0.01)):
        pp.create_switch(pp_net, bus, element, kind, in_ka=ka)
    net = dnopt.from_pandapower(pp_net)
    assert net.lines.max_i_a.tolist() == pytest.approx([100, 300, 10 * 20 / 0.4])
    theirs = solved(pp_net).res_switch.loading_percent[[1, 3]]
    assert dnopt.power_flow(net).loading_percent[[0, 2], 0] == pytest.approx(np.array(theirs), rel=1e-6)
