import pooch
import pytest

import dnopt
from dnopt.io.cases import has_case


@pytest.fixture
def empty_cache(tmp_path, monkeypatch):
    """A user with no third-party data: no DNOPT_DATA, and this folder, not yet made, as the cache."""
    monkeypatch.delenv("DNOPT_DATA", raising=False)
    monkeypatch.setattr(pooch, "os_cache", lambda project: tmp_path / "cache" / project)
    return tmp_path / "cache" / "dnopt"


@pytest.fixture
def swiss55():
    if not has_case("swiss55"):
        pytest.skip("swiss55 is not there: run `dnopt fetch swiss55` or set DNOPT_DATA")
    return dnopt.load_case("swiss55")


@pytest.fixture(params=["baran33", "santos41", "das70", "zhang118", "oberrhein", "swiss55"])
def case(request):
    """Each named case in turn."""
    return (
        request.getfixturevalue("swiss55") if request.param == "swiss55" else dnopt.load_case(request.param)
    )
