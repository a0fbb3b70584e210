"""Third-party files that are not shipped: where they are kept, their download, and opening them."""

import hashlib
import io
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from dnopt._files import shipped, write_atomically
from dnopt.errors import InputError, listing, require

_TIMEOUT_S = 30.0
_BENCHMARKS = (
    "https://raw.githubusercontent.com/DESL-EPFL/IEEE-benchmark-distribution-grids/"
    "b8dcf16e489879212ea226f7f29083b945f43ac2"
)

_Parsed = TypeVar("_Parsed")


class Download(NamedTuple):
    url: str
    sha256: str

    @property
    def file_name(self) -> str:
        return self.url.rpartition("/")[2]


DOWNLOADS = {
    "swiss55": Download(
        "https://raw.githubusercontent.com/DESL-EPFL/55nodes-Swiss-distribution-grid/"
        "eae0a7220008c68d409194a3f161f46cf769773f/55nodes_real_swiss_distribution_grid.mat",
        "e0b6ca9e84594f6be3a47a34b208014b9e05d3908169131b2fdbc3abb3a64132",
    ),
    "epfl25": Download(
        f"{_BENCHMARKS}/IEEE_node25.mat", "b929a1d2317d5ad603918e8f09a8b148e5dfd620a251bc6f0018b1fdb5eeb2f0"
    ),
    "epfl69": Download(
        f"{_BENCHMARKS}/IEEE_node69.mat", "7afb9b4c6b39e59ff6d94d08fa5594ba2d38de97365c00a496bc3ba127108b13"
    ),
    "epfl123": Download(
        f"{_BENCHMARKS}/IEEE_node123.mat", "db2c847a6e2b160e5bbc3bbf40e4cceef4ba42700976d7b5027f7c31cc96fcf0"
    ),
}


def fetch(name: str) -> Path:
    """Download a third-party case into the user's cache, unless a sound copy is there; return its path."""
    import pooch

    require(name not in bundled(), f"{name} comes with dnopt, so there is nothing to fetch.")
    require(
        name in DOWNLOADS, f"cannot fetch {name!r}: there is a download for {listing('case', DOWNLOADS)}."
    )
    download = DOWNLOADS[name]
    target = _cache() / download.file_name
    if target.is_file() and pooch.file_hash(str(target)) == download.sha256:
        return target

    content = io.BytesIO()
    try:
        pooch.HTTPDownloader(timeout=_TIMEOUT_S)(download.url, content, None)
    except OSError as error:
        raise InputError(
            f"cannot download {name} from {download.url} ({type(error).__name__}: {error}). Check the "
            f"connection, or put {download.file_name} in a folder and set DNOPT_DATA to that folder."
        ) from error
    sha256 = hashlib.sha256(content.getvalue()).hexdigest()
    require(
        sha256 == download.sha256,
        f"the download of {name} from {download.url} has the SHA-256 {sha256}, not {download.sha256}, "
        "and was discarded. Try again; a proxy may have changed it.",
    )
    write_atomically(target, content.getvalue())
    return target


def find(name: str) -> Path | None:
    """The file of a third-party case: in the folder DNOPT_DATA, or else in the user's cache."""
    file_name = DOWNLOADS[name].file_name
    if (folder := os.environ.get("DNOPT_DATA")) and (path := Path(folder).expanduser() / file_name).is_file():
        return path
    path = _cache() / file_name
    return path if path.is_file() else None


def read_mat(name: str, parse: Callable[[dict[str, Any]], _Parsed]) -> _Parsed:
    """What `parse` makes of the variables in the MATLAB file of a third-party case."""
    from scipy.io import loadmat

    path = find(name)
    if path is None:
        raise InputError(
            f"{name} is third-party data that does not come with dnopt. Run `dnopt fetch {name}`, or set "
            f"DNOPT_DATA to a folder that holds {DOWNLOADS[name].file_name}."
        )
    try:
        return parse(loadmat(path, simplify_cells=True))
    except Exception as error:  # SciPy meets a damaged file with errors of many kinds.
        raise InputError(
            f"{path} is not the file of {name} ({type(error).__name__}: {error}). "
            f"Remove it and run `dnopt fetch {name}`."
        ) from error


def bundled() -> list[str]:
    """The names of the cases that need no download."""
    return sorted(path.parent.name for path in shipped("cases").glob("*/case.toml"))


def _cache() -> Path:
    import pooch

    return Path(pooch.os_cache("dnopt"))
