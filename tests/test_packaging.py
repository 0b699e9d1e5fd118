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


@pytest.mark.parametrize("route", ["wheel from the sdist", "git"])
def test_an_installed_copy_trains_in_an_empty_folder_with_a_users_config(route, tmp_path):
    source, site, empty = tmp_path / "source", tmp_path / "site", tmp_path / "empty"
    source.mkdir()
    for name in TRACKED:
        (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(ROOT / name, source / name)
    if route == "git":
        for command in (
            ["init"],
            ["add", "."],
            ["-c", "user.name=test", "-c", "user.email=test@example.org", "commit", "-m", "all"],
        ):
            run("git", *command, cwd=source)
        requirement = f"git+{source.as_uri()}"
    else:
        run(sys.executable, "-m", "build", "--no-isolation", source)
        (requirement,) = (source / "dist").glob("*.whl")
    run(
        sys.executable,
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-index",
        "--no-build-isolation",
        "--target",
        site,
        requirement,
    )
    assert (site / "pointmass" / "learned" / "auto.npz").exists()
    assert (site / "pointmass" / "evaluation" / "report.html").exists()

    (empty / "conf" / "net").mkdir(parents=True)
    (empty / "conf" / "net" / "mine.yaml").write_text("defaults: [paper, _self_]\nwidths: [7]\n")
    # -S leaves out the editable install, so only the installed copy can be imported.
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(site), sysconfig.get_path("purelib")])}
    sweep = ["-m"] if route == "git" else []
    run(
        sys.executable,
        "-S",
        site / "bin" / "pointmass",
        "train",
        *sweep,
        "experiment=smoke",
        "net=mine",
        cwd=empty,
        env=environment,
    )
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


def test_it_runs_where_no_folder_is_writable(copied, tmp_path):
    # A file in the folder's place stops even the superuser.
    for package in (tmp_path / "pointmass").rglob("__init__.py"):
        (package.parent / "__pycache__").touch()
    assert copied(HOME=os.devnull, XDG_CACHE_HOME=os.devnull) == ["2", "0"]
