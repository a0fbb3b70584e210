import pickle
from functools import partial

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from feeders import three_cables

import dnopt
from dnopt.formulations import ar_opf, linear_ac, pwl, reduced, socp
from dnopt.formulations._choice import builder_for
from dnopt.formulations._control import Rerating
from dnopt.solving.fingerprint import fingerprint


def host_pv(net, formulation, *more):
    """The plant is the first control. Alone, the voltage holds it to 3.45 MW."""
    pv = cp.Variable(nonneg=True)
    controls = [dnopt.Control([3], -pv, constraints=[pv <= 10]), *more]
    result = dnopt.opf(
        net, None, None, controls, formulation, lambda grid: 10 * cp.sum(grid.loss_mw) - 100 * pv
    )
    return pv.value, result


def changing_grid(builder, change):
    def wrapper(net, p_mw, q_mvar, controls):
        grid = builder(net, p_mw, q_mvar, controls)
        change(grid, -controls[0].p_mw)
        return grid

    return wrapper


def changing_network(change, builder=ar_opf):
    return lambda net, *rest: builder(change(net) or net, *rest)


@pytest.mark.parametrize("builder", [reduced, partial(pwl, lazy=True), socp])
@pytest.mark.parametrize(
    "cap",
    [
        lambda grid, pv: grid.constraints.append(pv <= 2.5),
        lambda grid, pv: setattr(grid, "constraints", [pv <= 2.5, *grid.constraints]),
    ],
)
def test_an_added_constraint_holds_in_every_round(builder, cap):
    assert host_pv(three_cables(), changing_grid(builder, cap))[0] == pytest.approx(2.5, abs=1e-5)


@pytest.mark.parametrize("builder", [reduced, pwl])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda grid, pv: grid.constraints.append(grid.import_mw <= 1), "constraints=lambda grid"),
        (lambda grid, pv: grid.constraints.pop(), "take out constraints"),
        (lambda grid, pv: setattr(grid, "loss_mw", 2 * grid.loss_mw), "replace loss_mw"),
    ],
)
def test_what_the_next_round_would_undo_is_refused(builder, change, message):
    with pytest.raises(dnopt.InputError, match=message):
        host_pv(three_cables(), changing_grid(builder, change))


@pytest.mark.parametrize(
    ("wrapper", "message"),
    [
        (lambda *given: None, "returned a NoneType, not a Grid"),
        (lambda *given: socp(*given).constraints, "returned a list, not a Grid"),
        (changing_grid(socp, lambda grid, pv: grid.constraints.append([pv <= 1])), "flat list"),
        (lambda net, p, q, controls: socp(net, p, q), r"leaves out the Control at buses \[3\]"),
        (
            lambda net, p, q, controls: socp(net, p, q, [dnopt.Control([3], controls[0].p_mw)]),
            "its constraints",
        ),
        (changing_network(lambda net: net.lines.update(net.lines[["r_ohm"]] / 2)), "network's r_ohm"),
        (
            changing_network(lambda net: net.buses.insert(0, "shunt_mvar", net.buses.pop("shunt_mvar") + 1)),
            "shunt_mvar",
        ),
        (changing_network(lambda net: net.sources.update({0: 0.97})), "network's sources"),
        (
            changing_network(lambda net: dnopt.Network(net.buses[::-1], net.lines, net.sources)),
            "network's buses",
        ),
    ],
)
def test_a_wrapper_that_models_something_else_is_refused_and_leaves_the_input_alone(wrapper, message):
    net = three_cables()
    with pytest.raises(dnopt.InputError, match=message):
        host_pv(net, wrapper)
    pd.testing.assert_frame_equal(net.lines, three_cables().lines)
    assert net.sources == three_cables().sources


@pytest.mark.parametrize("builder", [reduced, ar_opf, linear_ac])
def test_looser_limits_in_the_model_do_not_pass_the_ac_check(builder):
    looser = changing_network(lambda net: net.with_limits(vmax_pu=1.08, max_i_a=400), builder)
    with pytest.warns(dnopt.ResultWarning, match="LIMITS BROKEN"):
        _, result = host_pv(three_cables().with_limits(max_i_a=100), looser)
    assert {(one.limit, one.allowed) for one in result.check.violations} == {
        ("vmax_pu", 1.05),
        ("max_i_a", 100),
    }


def test_a_margin_binds_and_the_loading_is_of_the_real_ampacity_as_reinforced():
    net = three_cables().with_limits(max_i_a=40)
    twice = Rerating([], lines=list(net.lines.index), squared_ratio=cp.Constant(np.full(3, 4.0)))
    _, result = host_pv(net, changing_network(lambda net: net.with_limits(max_i_a=30)), twice)
    assert result.check.max_loading_percent == pytest.approx(75, abs=1.5)


def test_a_load_that_a_wrapper_adds_is_in_the_cost_and_the_ac_check():
    def with_depot(net, p_mw, q_mvar, controls):
        return reduced(net, p_mw, q_mvar, [*controls, dnopt.Control([1], 0.5)])

    net = three_cables()
    result = dnopt.opf(net, formulation=with_depot, cost=lambda grid: cp.sum(grid.import_mw))
    real = dnopt.power_flow(net, net.buses.p_mw + np.array([0, 0.5, 0, 0])).import_mw[0]
    assert [result.objective, result.flow.import_mw[0]] == pytest.approx([real, real], rel=1e-6)


def test_a_checked_builder_reaches_workers_and_keeps_its_key_in_the_cache():
    coarse, fine = (builder_for(partial(pwl, segments=n)) for n in (4, 8))
    assert fingerprint(pickle.loads(pickle.dumps(coarse))) == fingerprint(coarse) != fingerprint(fine)
