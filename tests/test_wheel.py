"""The wheel, installed where the checkout cannot be imported. Needs no network."""

import json
import os
import shutil
import site
import subprocess
import sys
import venv
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent
PROGRAMS = "Scripts" if os.name == "nt" else "bin"
PACKAGES = "Lib/site-packages" if os.name == "nt" else "lib/*/site-packages"
SHIPPED = {"dnopt": "", "cases": "_data/cases", "notebooks": "_data/notebooks"}


def run(*command, cwd, env=None):
    done = subprocess.run(command, cwd=cwd, env=env, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout.strip()


@pytest.fixture(scope="module")
def prefix(tmp_path_factory):
    """A virtual environment with the wheel, which borrows this one's dependencies."""
    folder = tmp_path_factory.mktemp("wheel").resolve()
    run(sys.executable, "-m", "hatchling", "build", "--target", "wheel", "--directory", folder, cwd=ROOT)
    (wheel,) = folder.glob("*.whl")
    venv.create(folder / "venv", symlinks=os.name != "nt")
    python = shutil.which("python", path=folder / "venv" / PROGRAMS)
    install = ["install", "--no-index", "--no-deps", "--no-compile", "--ignore-installed", wheel]
    run(sys.executable, "-m", "pip", "--isolated", "--python", python, *install, cwd=folder)
    # The .pth files in a folder that is added this way are not read, and one of them leads to the checkout.
    (packages,) = folder.glob(f"venv/{PACKAGES}")
    (packages / "dependencies.pth").write_text("\n".join(site.getsitepackages()) + "\n")
    return folder / "venv"


@pytest.fixture
def as_user(prefix, tmp_path):
    """Run one of its programs in an empty folder, with no third-party data."""
    env = {key: value for key, value in os.environ.items() if not key.startswith(("DNOPT_", "PYTEST_"))}
    env.pop("PYTHONPATH", None)
    env["XDG_CACHE_HOME"] = str(prefix.parent / "cache")
    return lambda program, *arguments: run(prefix / PROGRAMS / program, *arguments, cwd=tmp_path, env=env)


def test_the_checkout_is_out_of_reach(prefix, as_user):
    code = "import importlib.util, sys; print(importlib.util.find_spec('dnopt').origin, *sys.path, sep='\\n')"
    origin, *path = (Path(line) for line in as_user("python", "-c", code).splitlines())
    assert origin.is_relative_to(prefix) and ROOT not in path


@pytest.mark.parametrize("folder", SHIPPED)
def test_code_templates_options_cases_and_notebooks_ship(prefix, folder):
    (installed,) = prefix.glob(f"{PACKAGES}/dnopt")
    files = [path.relative_to(ROOT / folder) for path in (ROOT / folder).rglob("*") if path.is_file()]
    wanted = [path for path in files if not any(part.startswith((".", "__pycache__")) for part in path.parts)]
    assert wanted
    assert [path for path in wanted if not (installed / SHIPPED[folder] / path).is_file()] == []


def test_a_study_runs_on_a_bundled_case(as_user, tmp_path):
    shutil.copy(ROOT / "examples" / "single_block.toml", tmp_path)
    as_user("dnopt", "run", "single_block.toml", "--out", "results")
    plan = json.loads((tmp_path / "results" / "plan.json").read_text())
    assert plan["status"] == "optimal" and plan["check"]["within_limits"]
    assert "baran33" in (tmp_path / "results" / "report.html").read_text()


def test_a_notebook_finds_its_support_code_and_published_values(as_user, tmp_path):
    as_user("dnopt", "reproduce", "06")
    figures = tmp_path / "figures"
    assert (figures / "yi" / "fig-A.1.pdf").is_file()
    assert "fig-A.1" in (figures / "index.html").read_text()
