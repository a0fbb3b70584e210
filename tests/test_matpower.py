"""Case files under seeded fuzzing, and the parts of a case beyond its three tables."""

import random

import numpy as np
import pytest

import dnopt
from dnopt.io.matpower.script import fields_of

CHAIN = """function mpc = chain
mpc.baseMVA = 1;
mpc.bus = [1 3 0 0 0 0 1 1.03 0 10 1 1.1 0.9; 2 1 0.4 0.1 0 0 1 1 0 10 1 1.1 0.9
           3 1 0.2 0 0 0 1 1 0 10 1 1.1 0.9];
mpc.gen = [1 0 0 10 -10 1.01 1 1];
mpc.branch = [1 2 0.02 0.02 0 0 0 0 0 0 1; 2 3 0.02 0.02 0 0 0 0 0 0 1];
"""
HARM = "mpc.a(:, :) = -1;"
ORDER = [3, 1, 4, 2]


@pytest.fixture
def read(tmp_path):
    def write_and_read(text, **options):
        (tmp_path / "chain.m").write_text(text, encoding="utf-8")
        return dnopt.read_network(tmp_path / "chain.m", **options)

    return write_and_read


def comment(rng, depth=2):
    """Lines that change nothing."""
    if depth and rng.random() < 0.5:
        mark, inside = rng.choice("%#"), [HARM, "it's ] ...", comment(rng, depth - 1), "%} not alone"]
        rng.shuffle(inside)
        return "\n".join([f"  {mark}{{ ", *inside, f"\t{mark}}}"])
    return rng.choice(
        [f"% {HARM}", f"# {HARM} ...", "%{ not alone", f"n = 'it''s % {HARM}';", f"n = {{'}}'; '{HARM}'}};"]
    )


def single(rng, size, depth):
    """An index into an axis of this size, from 1: its text and its value."""
    if depth and rng.random() < 0.5:
        text, at = single(rng, len(ORDER), depth - 1)
        return f"order(end, {text})", ORDER[at - 1]
    back = rng.randrange(size)
    return rng.choice([str(size - back), f"end - {back}", f"(end-{back})"]), size - back


def index(rng, size):
    (a, first), (b, last) = single(rng, size, 2), single(rng, size, 2)
    choices = [(":", range(1, size + 1)), (a, [first]), (f"{a}:end", range(first, size + 1))]
    choices += [(f"{a}:-2:1", range(first, 0, -2)), (f"[{a}, {b}]", [first, last])] * (first != last)
    text, chosen = rng.choice(choices)
    return text, [at - 1 for at in chosen]


def number(rng, depth):
    """A sum of products, as MATLAB spells it, and Python's value of it."""
    if not depth:
        value = rng.randint(1, 40) / 4
        return rng.choice([f"{value}", f"{value:e}", f"{value * 100:.0f}.E-2", f"sqrt({value**2})"]), value
    (a, x), (b, y), (c, z) = number(rng, depth - 1), number(rng, depth - 1), number(rng, 0)
    gap = rng.choice(["", " ", " ... - 1\n "])
    return rng.choice(
        [
            (f"({a}{gap}-{gap}{b}*{c})", x - y * z),
            (f"(-{a}^2{gap}+ {b})", -(x**2) + y),
            (f"({a}{gap}./{c}*{b})", x / z * y),
            (f"({a} * {c}^-1 - -{b})", x / z + y),
        ]
    )


def script(rng):
    """A case file, and the matrix that it leaves."""
    entries = [[number(rng, rng.randrange(2)) for _ in range(6)] for _ in range(5)]
    matrix = np.array([[-value for _, value in row] for row in entries])
    rows = (rng.choice([" ", ", ", "\t", " ...\n "]).join(f"-{text}" for text, _ in row) for row in entries)
    between = rng.choice([";", "\n", "; % 1 2\n", "\n%{\n1 2\n%}\n", "; ...\n% 1 2\n"])
    lines = ["function mpc = fuzzed", f"order = {ORDER};", f"mpc.a = [{between.join(rows)}];"]
    for _ in range(4):
        (down, at_rows), (across, at_columns), (text, value) = index(rng, 5), index(rng, 6), number(rng, 2)
        lines += [comment(rng), f"mpc.a({down}, {across}) = mpc.a({down},{across}) / 2 + {text};"]
        matrix[np.ix_(at_rows, at_columns)] = matrix[np.ix_(at_rows, at_columns)] / 2 + value
    return "\n".join(lines).replace("\n", rng.choice(["\n", "\r\n"])), matrix


def damaged(rng, text):
    at = rng.randrange(len(text))
    return (
        text[:at] + rng.choice(["", "end", "1e999", "NaN", "...", *"'\"%:;,()[]{}-=.0\né"]) + text[at + 1 :]
    )


def test_comments_layout_arithmetic_and_nested_indices():
    for seed in range(150):
        text, matrix = script(random.Random(seed))
        assert np.allclose(fields_of(text)["a"], matrix, rtol=1e-10, atol=1e-10), text


def test_a_damaged_script_is_read_or_refused_with_its_line():
    refusals = []
    for rng in map(random.Random, range(200)):
        try:
            fields_of(damaged(rng, script(rng)[0]))
        except dnopt.InputError as error:
            refusals.append(str(error))
    assert len(refusals) > 50 and all(one.startswith("line ") for one in refusals)


@pytest.mark.filterwarnings("ignore::dnopt.ResultWarning")
def test_a_damaged_case_is_a_network_or_an_input_error(read):
    refusals = []
    for rng in map(random.Random, range(40)):
        try:
            assert np.isfinite(read(damaged(rng, CHAIN)).buses.p_mw).all()
        except dnopt.InputError as error:
            refusals.append(str(error))
    assert refusals and all("chain.m" in one for one in refusals)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("mpc.a = [1 2 ...\n% 5 6\n 3 4];", "goes on after this comment"),
        ("mpc.a = [1 2 ...\n%{\n%}\n 3 4];", "goes on after this comment"),
        ('n = "a\\"; mpc.a = 0; %";', "backslash before a quote"),
        ("mpc.a = 1; %{\nmpc.a = 2;\n%}", "block comment that begins after code"),
        ("mpc.a = 1 ++2;", "differ on"),
        ("[PQ\nPV] = idx_bus;", "only names"),
        ("mpc.a = 1:1e12;", "too many entries"),
        ("mpc.a = " + "(" * 2000, "cannot be worked out"),
    ],
    ids=range(8),
)
def test_what_has_two_readings_or_no_end_is_refused(text, cause):
    with pytest.raises(dnopt.InputError, match=cause):
        fields_of(text)


def test_switches_are_lines_and_the_only_ones_to_be_switched(read):
    net = read(CHAIN + "mpc.switch = [1 3 0 0 0 2 1; 1 3 0 0 1 2 0];")
    switches = net.lines.loc[["switch 1", "switch 2"]]
    assert not switches.closed.any() and list(net.lines.has_switch) == [False, False, True, False]
    assert switches.max_i_a.iloc[0] == pytest.approx(2e3 / 10 / np.sqrt(3))
    closed = CHAIN + "mpc.switch = [1 3 0 0 1 2 1];"
    with pytest.raises(dnopt.InputError, match="switch 1 form a loop"):
        read(closed)
    with pytest.warns(dnopt.ResultWarning, match=r"Opened line switch 1 \(1 to 3\)"):
        read(closed, open_loops=True)


def test_storage_draws_its_set_point_and_is_named(read):
    rest = "1 2 1 1 0.9 0.9 1 -1 1 0 0 0 0"
    with pytest.warns(dnopt.ResultWarning, match="storage unit 1 of the case will be idle"):
        net = read(CHAIN + f"mpc.storage = [3 0.1 0.05 {rest} 1; 2 9 9 {rest} 0];")
    assert net.buses.p_mw.tolist() == pytest.approx([0, 0.4, 0.3])
    assert (net.buses.load_mw[3], net.buses.storage_mvar[3]) == (0.2, 0.05)


def test_other_tables_are_named_but_costs_and_labels_are_not(read):
    read(CHAIN + "mpc.gencost = [2 0 0 2 1 0]; mpc.bus_name = {'a'; 'b'; 'c'};")
    with pytest.warns(dnopt.ResultWarning, match="table ne_branch: not read"):
        read(CHAIN + "mpc.ne_branch = [1 3 0.1 0.1];")
    with pytest.raises(dnopt.InputError, match="not modelled: load3p"):
        read(CHAIN + "mpc.load3p = [1 3 1 5];")


def test_without_generators_the_source_has_the_voltage_of_the_bus_table(tmp_path, read):
    assert read(CHAIN).sources == {1: 1.01}
    with pytest.warns(dnopt.ResultWarning, match=r"no generator table.* 1 at 1.03 pu"):
        assert read(CHAIN + "mpc.gen = [];").sources == {1: 1.03}
    for name in ("bus", "branch"):
        np.savetxt(tmp_path / f"{name}.csv", fields_of(CHAIN)[name], "%g", ",")
    (tmp_path / "switch.csv").write_text("f_bus,t_bus,psw,qsw,state,thermal_rating,status\n1,3,0,0,0,2,1\n")
    with pytest.warns(dnopt.ResultWarning, match="no generator table"):
        net = dnopt.read_network(tmp_path, base_mva=1)
    assert (net.sources, net.lines.r_ohm.to_dict()) == ({1: 1.03}, {1: 2, 2: 2, "switch 1": 0})
