"""The package as others install it. Its dependencies come from this environment, so nothing is downloaded."""

import os
import shutil
import subprocess
import sys
import sysconfig

import pytest
from conftest import ROOT

TRACKED = ("src", "conf", "pyproject.toml", "README.md", "LICENSE", ".gitignore")


def run(*command, **options):
    done = subprocess.run([str(word) for word in command], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture
def source(tmp_path):
    folder = tmp_path / "source"
    folder.mkdir()
    for name in TRACKED:
        if (ROOT / name).is_dir():
            shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__", "*.egg-info"))
        else:
            shutil.copy(ROOT / name, folder / name)
    return folder


def install(requirement, source):
    """Returns the folder of the installed copy, which must have every file of the source."""
    site = source.parent / "site"
    options = ["--no-deps", "--no-index", "--no-build-isolation", "--no-compile", "--target", site]
    run(sys.executable, "-m", "pip", "install", *options, requirement)
    for package in ("pointmass", "hydra_plugins"):
        files = [path for path in (source / "src" / package).rglob("*") if path.is_file()]
        assert [path for path in files if not (site / path.relative_to(source / "src")).exists()] == []
    assert (site / "pointmass" / "learned" / "auto.npz").exists()
    assert (site / "bin" / "pointmass").exists()
    return site


def test_it_installs_from_a_git_url(source):
    author = ["-c", "user.name=test", "-c", "user.email=test@example.org"]
    for command in (["init"], ["add", "."], [*author, "commit", "-m", "all"]):
        run("git", *command, cwd=source)
    site = install(f"git+{source.as_uri()}", source)
    assert list(site.rglob("smoke.yaml"))


def test_a_wheel_from_the_sdist_trains_in_an_empty_folder_with_a_users_config(source, tmp_path):
    run(sys.executable, "-m", "build", "--no-isolation", source)
    site, empty = install(*(source / "dist").glob("*.whl"), source), tmp_path / "empty"
    (empty / "conf" / "net").mkdir(parents=True)
    (empty / "conf" / "net" / "mine.yaml").write_text("defaults: [paper, _self_]\nwidths: [7]\n")
    # -S leaves out the editable install, so only the installed copy can be imported.
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(site), sysconfig.get_path("purelib")])}
    command = [sys.executable, "-S", site / "bin" / "pointmass", "train", "-m", "experiment=smoke", "net=mine"]
    run(*command, cwd=empty, env=environment)
    (results,) = empty.rglob("outputs/**/results.json")
    assert '"parameters": 632' in results.read_text()


@pytest.fixture
def copied(tmp_path):
    """Runs a kernel of a copy of the package. It returns a constant of another file, times 2."""
    shutil.copytree(ROOT / "src" / "pointmass", tmp_path / "pointmass", ignore=shutil.ignore_patterns("__pycache__"))
    (tmp_path / "pointmass" / "constant.py").write_text("VALUE = 1")
    (tmp_path / "pointmass" / "kernel.py").write_text(
        "from pointmass._runtime.compute import compiled\nfrom pointmass.constant import VALUE\n"
        "@compiled\ndef double():\n    return 2 * VALUE\n"
    )
    script = "from pointmass.kernel import double; print(double(), sum(double.stats.cache_hits.values()))"
    plain = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"}
    return lambda **changes: run(sys.executable, "-B", "-c", script, cwd=tmp_path, env=plain | changes).split()


def test_kernels_are_kept_until_any_source_changes(copied, tmp_path):
    assert [copied(), copied()] == [["2", "0"], ["2", "1"]]
    (tmp_path / "pointmass" / "constant.py").write_text("VALUE = 5")
    assert copied() == ["10", "0"]


def test_a_kept_kernel_runs_after_a_kept_caller_of_it(tmp_path):
    (tmp_path / "pair.py").write_text(
        "import numpy as np\nfrom pointmass._runtime.compute import compiled\n"
        "@compiled\ndef inner(count):\n    return np.ones(count)\n"
        "@compiled\ndef outer(count):\n    return inner(count).size\n"
    )
    script = "from pair import *; print(outer(2), inner(2), sum(inner.stats.cache_hits.values()))"
    outputs = [run(sys.executable, "-c", script, cwd=tmp_path) for _ in range(2)]
    assert outputs == ["2 [1. 1.] 0\n", "2 [1. 1.] 1\n"]


def test_it_runs_where_no_folder_is_writable(copied, tmp_path):
    # A file in the folder's place stops even the superuser.
    for package in (tmp_path / "pointmass").rglob("__init__.py"):
        (package.parent / "__pycache__").touch()
    assert copied(HOME=os.devnull, XDG_CACHE_HOME=os.devnull) == ["2", "0"]
