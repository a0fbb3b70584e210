import gc
import importlib.util
from importlib.metadata import version

import pooch
import pytest

import dnopt
from dnopt.io.cases import has_case
from dnopt.io.fetch import DOWNLOADS


def pytest_configure(config):
    """Warnings that are faults of the lowest versions themselves."""
    if version("cvxpy").startswith("1.8."):  # it finds a sum's shape by adding up uninitialised memory
        config.addinivalue_line("filterwarnings", "ignore:invalid value encountered in reduce:RuntimeWarning")
    if version("pandapower").startswith("3.1."):  # its to_excel leaves the file open
        config.addinivalue_line("filterwarnings", "ignore:unclosed file .*grid.xlsx:ResourceWarning")


def pytest_collection_modifyitems(items):
    """ECOS is a dependency only where it has a wheel. A test names it as a parameter."""
    if importlib.util.find_spec("ecos") is None:
        for item in items:
            given = item.callspec.params.values() if hasattr(item, "callspec") else ()
            if any(isinstance(one, str) and one in ("ECOS", "ECOS_BB") for one in given):
                item.add_marker(pytest.mark.skip(reason="ecos is not installed"))


def pytest_collection_finish():
    # CVXPY's many small objects set off the collector, which would walk all that is imported each time.
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture
def empty_cache(tmp_path, monkeypatch):
    """A user with no third-party data: no DNOPT_DATA, and this folder, not yet made, as the cache."""
    monkeypatch.delenv("DNOPT_DATA", raising=False)
    monkeypatch.setattr(pooch, "os_cache", lambda project: tmp_path / "cache" / project)
    return tmp_path / "cache" / "dnopt"


def load_or_skip(name):
    if name in DOWNLOADS and not has_case(name):
        pytest.skip(f"{name} is not there: run `dnopt fetch {name}` or set DNOPT_DATA")
    return dnopt.load_case(name)


@pytest.fixture
def swiss55():
    return load_or_skip("swiss55")


# Not epfl69: on its lines of under a milliohm, rounding keeps pandapower from a tolerance of 1e-10 MVA.
@pytest.fixture(
    params=["baran33", "santos41", "das70", "zhang118", "oberrhein", "swiss55", "epfl25", "epfl123"]
)
def case(request):
    """Each named case in turn."""
    return load_or_skip(request.param)
