"""The feeder of the thesis's notebooks."""

import importlib

import pytest

import dnopt
from dnopt._files import shipped
from dnopt.io.cases import has_case


@pytest.fixture
def thesis(monkeypatch):
    monkeypatch.syspath_prepend(shipped("notebooks"))
    return importlib.import_module("support.thesis")


@pytest.mark.skipif(not has_case("swiss55"), reason="swiss55 is not fetched")
def test_the_plant_moves_with_its_output(thesis):
    filed = dnopt.load_case("swiss55")
    net, days, is_swiss55 = thesis.thesis_feeder()
    moved = (net.buses.pv_mw - filed.buses.pv_mw)[lambda change: change != 0]
    assert is_swiss55 and moved.to_dict() == pytest.approx({15: -1.6, 16: 1.6})
    assert net.buses.p_mw.sum() == pytest.approx(filed.buses.p_mw.sum())
    assert net.buses.p_mw[15] == pytest.approx(net.buses.load_mw[15])
    old, new = net.buses.index.get_indexer([15, 16])
    assert days.pv_mw[:, new] == pytest.approx(dnopt.load_day_types(filed).pv_mw[:, old])


def test_without_swiss55_it_is_oberrhein_and_says_so(thesis, monkeypatch, capsys):
    monkeypatch.setattr(thesis, "has_case", lambda name: False)
    net, _, is_swiss55 = thesis.thesis_feeder()
    assert net.name == "oberrhein" and not is_swiss55
    assert "dnopt fetch swiss55" in capsys.readouterr().out
