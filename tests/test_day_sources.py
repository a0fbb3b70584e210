"""One kind of day from every class that holds days, with its load, PV and wind apart."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import dnopt
from dnopt.scenarios import Day, reduce
from dnopt.scenarios.sources import as_scenarios

pytestmark = pytest.mark.filterwarnings("ignore:.* stays constant")
LOAD_MW, PV_MW, WIND_MW, FIRM_MW = np.array([[0, 2, 1, 0], [0, 0, 3, 1], [0, 4, 0, 0], [0, 0, 0, -0.5]])[
    ..., None
]
TIMES = pd.date_range("2023-01-02", periods=21 * 24, freq="h")
LOAD, SUN, WIND = (pd.Series(one / one.max(), TIMES) for one in np.random.default_rng(0).random((3, 21 * 24)))


def feeder(wind=True):
    sizes = {"load_mw": LOAD_MW, "load_mvar": 0.2 * LOAD_MW, "pv_mw": PV_MW, "firm_mw": FIRM_MW}
    sizes["wind_mw"] = wind * WIND_MW
    buses = pd.DataFrame({"vn_kv": 20.0} | {name: one[:, 0] for name, one in sizes.items()})
    buses.loc[1, "firm_mw"] = np.nan
    lines = pd.DataFrame({"from_bus": [0, 1, 2], "to_bus": [1, 2, 3], "r_ohm": 1.0, "x_ohm": 1.0})
    return dnopt.Network(buses, lines, {0: 1.0})


def day_types():
    load, sun = (one.to_numpy()[:48].reshape(2, 1, 24) for one in (LOAD, SUN))
    return dnopt.DayTypes(
        LOAD_MW * load, 0.2 * LOAD_MW * load, PV_MW * sun, firm_mw=FIRM_MW + 0 * load, pv_share=sun[:, 0]
    )


def conditions(**changes):
    profiles = {"load": LOAD, "solar": SUN, "wind": WIND, "price_per_mwh": 80 * LOAD} | changes
    given = {name: one.to_numpy().reshape(21, 24) for name, one in profiles.items() if one is not None}
    return dnopt.Conditions(given, np.full(21, 365 / 21))


def joined(days, read):
    return np.concatenate([read(day) for day in days], axis=-1)


@pytest.mark.parametrize(
    "make", [conditions, lambda: dnopt.MeasuredDays(feeder(), LOAD, SUN, WIND, segments=1)]
)
def test_each_part_is_its_size_times_its_series(make):
    days = as_scenarios(make(), feeder())
    load, sun, wind = (one.to_numpy() for one in (LOAD, SUN, WIND))
    expected = {"load_mw": LOAD_MW * load, "pv_mw": PV_MW * sun, "wind_mw": WIND_MW * wind}
    expected |= {
        "q_mvar": 0.2 * LOAD_MW * load,
        "p_mw": LOAD_MW * load - PV_MW * sun - WIND_MW * wind + FIRM_MW,
    }
    for name, values in expected.items():
        assert_allclose(joined(days, lambda day, name=name: getattr(day, name)), values, atol=1e-12)
    assert_allclose(joined(days, lambda day: [day["pv"], day["wind"]]), [sun, wind])


def test_a_day_of_conditions_carries_the_price():
    days = as_scenarios(conditions(), feeder())
    assert_allclose(days[1]["price_per_mwh"], 80 * LOAD[24:48])
    with pytest.raises(dnopt.InputError, match=r"no profile 'price', only 'load'"):
        days[1]["price"]


@pytest.mark.filterwarnings("ignore:the series cover only")
@pytest.mark.parametrize(
    "make",
    [
        lambda **growth: day_types().sample(3, draws=30, years=3, **growth).thinned(1),
        lambda **growth: dnopt.Timeline.drawn(day_types(), 5, year=2, step_h=2, **growth),
        lambda **growth: dnopt.Timeline.measured(
            feeder(False), LOAD, SUN, start="2023-01-16", year=2, **growth
        ),
    ],
)
def test_the_parts_stay_apart_through_reduction_and_growth(make):
    flat, grown = (as_scenarios(make(load_growth=0.1 * by, pv_growth=0.5 * by), feeder()) for by in (0, 1))
    for before, day in zip(flat, grown, strict=True):
        assert day.year == 2 and not day.wind_mw.any()
        assert_allclose(day.load_mw, 1.1 * before.load_mw)
        assert_allclose(day.load_mw, 1.1 * before.q_mvar / 0.2)
        assert_allclose(day.pv_mw, 1.5 * PV_MW * day["pv"])
        assert_allclose(day.p_mw, day.load_mw - day.pv_mw + FIRM_MW, atol=1e-12)
        assert_allclose(day.firm_mw, FIRM_MW + 0 * day.p_mw)


def test_a_year_has_8760_hours_whatever_holds_the_days():
    table, net = pd.DataFrame({"load": LOAD, "price_per_mwh": 50.0, "pv": SUN, "wind": WIND}), feeder()
    arrays = np.random.default_rng(1).random((4, 4, 3, 6))
    for given in (
        day_types().sample(2, step_h=4),
        dnopt.Timeline.drawn(day_types(), 7),
        dnopt.Timeline(*arrays),
        dnopt.MeasuredDays(net, LOAD, SUN, WIND, segments=1),
        dnopt.Conditions.of_days(table, 3, step_h=2),
        dnopt.Conditions.of_snapshots(table, 5),
        Day(*arrays[:2]),
    ):
        assert sum(day.days * day.hours.sum() for day in as_scenarios(given, net)) == pytest.approx(8760)
    assert_allclose(as_scenarios(dnopt.Timeline(*arrays), net)[2].p_mw, arrays[0, :, 2])


def test_a_day_of_arrays_knows_only_the_parts_that_it_was_given():
    load, pv = np.random.default_rng(2).random((2, 4, 6, 3))
    with pytest.raises(dnopt.InputError, match="net withdrawals, so its load_mw is not known"):
        _ = Day(load - pv, load).load_mw
    assert_allclose(Day(load, load, pv_mw=0).load_mw, load.reshape(4, -1))
    day = reduce(Day(load - pv, load, pv_mw=pv, profiles={"pv": pv[1], "price_per_mwh": [1, 2, 3]}), 2)
    assert_allclose(day.load_mw, day.q_mvar)
    assert_allclose(day.p_mw, day.q_mvar - day.pv_mw)
    assert_allclose([day["pv"], day["price_per_mwh"]], [day.pv_mw[1], [1, 2, 3, 1, 2, 3]])


def test_a_feeder_without_pv_has_the_sun_of_one_with_pv():
    net = dnopt.load_case("baran33")
    without = dnopt.load_day_types(net).select([4]).sample(1)[0]
    net.buses.loc[18, "pv_mw"] = 2.0
    assert_allclose(2 * without["pv"], dnopt.load_day_types(net).pv_mw[4, 17])


ONES = np.ones((3, 1, 2))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (day_types, r"sampled first"),
        (lambda: [Day(ONES, ONES)], "3 buses, but the network has 4"),
        (lambda: 7, "not a int"),
        (lambda: conditions(solar=None), 'a profile "pv"'),
        (lambda: Day(ONES, ONES, pv_mw=-ONES), "as positive"),
        (lambda: Day(ONES, ONES, wind_mw=ONES[0]), "wind_mw has the shape"),
        (lambda: Day(ONES, ONES, profiles={"pv": [1, 2, 3]}), "pv has the shape"),
        (
            lambda: dnopt.MeasuredDays(
                dnopt.Network(feeder().buses[::-1], feeder().lines, {0: 1.0}), LOAD, SUN, WIND, segments=1
            ),
            "another order",
        ),
    ],
)
def test_bad_days_are_named(make, message):
    with pytest.raises(dnopt.InputError, match=message):
        as_scenarios(make(), feeder())
