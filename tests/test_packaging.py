"""The package as others install it. Its dependencies come from this environment, so nothing is downloaded."""

import os
import shutil
import subprocess
import sys
import sysconfig
import tomllib
from importlib import metadata

import pytest
from conftest import ROOT
from packaging.requirements import Requirement

TRACKED = ("src", "conf", "skinny", "pyproject.toml", "README.md", "LICENSE", ".gitignore")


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
            shutil.copytree(
                ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__", "*.egg-info", "dist")
            )
        else:
            shutil.copy(ROOT / name, folder / name)
    return folder


def install(requirement, source, packages=("pointmass", "hydra_plugins")):
    """Returns the folder of the installed copy, which must have every file of the source."""
    site = source.parent / "site"
    options = ["--no-deps", "--no-index", "--no-build-isolation", "--no-compile", "--target", site]
    run(sys.executable, "-m", "pip", "install", *options, requirement)
    for package in packages:
        files = [path for path in (source / "src" / package).rglob("*") if path.is_file()]
        assert [path for path in files if not (site / path.relative_to(source / "src")).exists()] == []
    assert (site / "pointmass" / "learned" / "auto.npz").exists()
    assert (site / "bin" / "pointmass").exists()
    return site


def git_url(source):
    author = ["-c", "user.name=test", "-c", "user.email=test@example.org"]
    for command in (["init"], ["add", "."], [*author, "commit", "-m", "all"]):
        run("git", *command, cwd=source)
    return f"git+{source.as_uri()}"


def test_it_installs_from_a_git_url(source):
    site = install(git_url(source), source)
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


def test_skinny_installs_from_a_git_url_with_the_version_and_bounds_of_the_full_one(source):
    site = install(f"{git_url(source)}#subdirectory=skinny", source, ["pointmass"])
    (skinny,) = metadata.distributions(path=[str(site)])
    full = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert (skinny.name, skinny.version) == ("pointmass-skinny", full["version"])
    assert skinny.metadata.get_all("Provides-Extra") == ["stonesoup", "xarray"]
    needed = {Requirement(line) for line in skinny.requires if "extra ==" not in line}
    all_needed = set(map(Requirement, full["dependencies"]))
    left_out = tomllib.loads((source / "skinny" / "pyproject.toml").read_text())["tool"]["hatch"]["metadata"]
    assert needed < all_needed
    assert {one.name for one in all_needed - needed} == set(left_out["hooks"]["custom"]["left-out"])


def link_requirements(distribution, site):
    """Makes what a distribution requires importable from `site`, and nothing else of this environment."""
    for requirement in map(Requirement, distribution.requires or []):
        if requirement.marker is None or requirement.marker.evaluate({"extra": ""}):
            required = metadata.distribution(requirement.name)
            for name in {file.parts[0] for file in required.files} - {"..", "__pycache__"}:
                if not (site / name).exists():
                    (site / name).symlink_to(required.locate_file(name))
            link_requirements(required, site)


SKINNY_SESSION = """
import contextlib, importlib, io, pkgutil, sys
import pointmass as pm
from pointmass.cli.main import COMMANDS, LIGHT_COMMANDS, main
from pointmass.learned.graph import graph_outputs

def status_and_errors(*words):
    with contextlib.redirect_stderr(io.StringIO()) as errors:
        return main(words), errors.getvalue()

def refused(advice, *words):
    status, errors = status_and_errors(*words)
    assert status and errors.count("\\n") == 1 and advice in errors, (words, errors)

for module in pkgutil.walk_packages(pm.__path__, "pointmass."):
    if not module.name.startswith(("pointmass.cli.", "pointmass.__main__")):
        try:
            importlib.import_module(module.name)
        except ImportError as error:
            print("missing", module.name, "pip install" in str(error))

for command in set(COMMANDS) - set(LIGHT_COMMANDS):
    refused("pip uninstall -y pointmass-skinny", command)
nile = sys.argv[1] + ".yaml", sys.argv[1] + ".csv"
for name in ("z.parquet", "z.mat"):
    open(name, "w").write("any")
refused("pip install pyarrow", "filter", *nile, "-o", "out.parquet")
refused("pip install pyarrow", "filter", nile[0], "z.parquet")
refused("pip install mat-io", "filter", nile[0], "z.mat")
refused("pip install .", "filter", "models:/nile@best", nile[1])
for heavy in (lambda: pm.load_rule("models:/rule@best"), lambda: graph_outputs(b"", {})):
    try:
        heavy()
    except ImportError as error:
        print("refused", "pip install ." in str(error))

open("prior.csv", "w").write("x,density\\n" + "".join(f"{900 + 10 * n},{n * (20 - n)}\\n" for n in range(21)))
open("free.yaml", "w").write(open(nile[0]).read().replace("1469", "{start: 1000, bounds: [0, null]}"))
for words in (
    ("--version",),
    ("filter", *nile, "-o", "out.mat"),
    ("smooth", *nile, "-o", "out.xlsx", "--plot", "out.png"),
    ("fit", "free.yaml", nile[1], "-o", "fitted.yaml"),
    ("predict", nile[0], "prior.csv", "-o", "out.csv"),
):
    status, errors = status_and_errors(*words)
    assert not status, (words, errors)
"""


def test_a_skinny_wheel_from_its_sdist_runs_with_the_training_stack_out_of_reach(source, tmp_path):
    run(sys.executable, "-m", "build", "--no-isolation", source / "skinny")
    site = install(*(source / "skinny" / "dist").glob("*.whl"), source, ["pointmass"])
    link_requirements(*metadata.distributions(path=[str(site)]), site)
    # The same files, but at the place for which kernels have been compiled already.
    shutil.rmtree(site / "pointmass")
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(site), str(ROOT / "src")])}
    printed = run(sys.executable, "-S", "-c", SKINNY_SESSION, ROOT / "examples" / "nile", cwd=tmp_path, env=environment)
    missing = dict(line.split()[1:] for line in printed.splitlines() if line.startswith("missing"))
    # The readers of files are private, and their callers say what to install.
    assert missing == {
        "pointmass._storage.tracking": "True",
        "pointmass.evaluation.studies.unscented": "True",
        "pointmass.files.matlab": "False",
        "pointmass.files.parquet": "False",
        "pointmass.nn": "True",
        "pointmass.stonesoup": "True",
        "pointmass.training": "True",
    }
    assert printed.count("refused True") == 2
    assert "pointmass-skinny 0." in printed
    assert all(
        (tmp_path / name).stat().st_size for name in ("out.mat", "out.xlsx", "out.png", "fitted.yaml", "out.csv")
    )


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
