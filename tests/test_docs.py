"""Every snippet and command in the manual runs, page by page, with training cut to a moment."""

import re
import shlex
import shutil
import subprocess
from pathlib import Path

import pytest
from conftest import PERCEPTRONS, ROOT

from pointmass.learned.features import FEATURES
from pointmass.problems.base import PROBLEMS
from pointmass.rules import RULES
from pointmass.training.configs import flatten, resolve
from pointmass.training.jobs.app import compose

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
SMALL = ["data.samples=600", "test.samples=200", "trainer.max_epochs=1"]


def shrunk(words):
    if words[0] == "ui":
        return [*words, "--port", "0"]
    # Two settings make a sweep. Its repeats and further sizes run the same code.
    words = [re.sub(r"^((?:seed|estimator\.nodes)=\d+),.*", r"\1", word) for word in words]
    if words[0] == "compare":
        return [*words, "study.runs=2", "system.steps=5"]
    if words[0] == "learn":
        return [*words, "trainer.max_epochs=1", "trainer.updates=1", "test.enabled=false"]
    if words[0] == "evaluate":
        return [*words, "test.samples=200"]
    if words[0] != "train" or "experiment=winner" in words:
        return words
    local = ["data.samples=100", "data.nodes=[20,20]", "data.calibration_samples=20", "test.samples=20"]
    if "experiment=auto_filter" in words:
        local = ["data.samples=120", "data.nodes=[16,16]", "test.samples=1"]
    if any(word.startswith("search=") for word in words):
        words = [*(word for word in words if not word.startswith("search.trials=")), "search.trials=1"]
        words += [PERCEPTRONS] if "search=structure" in words else []
    return [*words, *SMALL, *(local if "auto" in " ".join(words) else [])]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page_runs_and_its_links_resolve(page, project, cli, monkeypatch):
    shutil.copytree(ROOT / "examples", project / "examples")
    monkeypatch.setattr("os.execve", lambda *arguments: None)  # `ui` would become the server
    for registry in (RULES, FEATURES, PROBLEMS):
        registry.names()
        monkeypatch.setattr(registry, "classes", dict(registry.classes))
    text = page.read_text()
    for language, block in re.findall(r"^```(\w+)\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        if named := re.match(r"(?:# @package .*\n)?# (\S+\.(?:py|yaml|csv))\n", block):
            Path(named[1]).parent.mkdir(parents=True, exist_ok=True)
            assert "\n# @package" not in block  # Hydra reads it only before any other comment
            Path(named[1]).write_text(block)
        elif language == "python":
            exec(block, {})
        else:
            assert language == "sh"
            for program, *words in (shlex.split(line, comments=True) for line in block.splitlines()):
                if program == "pointmass":
                    cli(*shrunk(words))
                else:
                    assert program in ("make", "source")
    for target in re.findall(r"(?:^|`)make ([\w-]+)", text, re.MULTILINE):
        subprocess.run(["make", "--dry-run", target], cwd=ROOT, check=True, capture_output=True)
    for link, anchor in re.findall(r"\]\((?!https?:)([^)#]+)#?([^)]*)\)", text):
        assert (page.parent / link).exists(), link
        assert not anchor or re.search(
            rf"^#+ {anchor.replace('-', '[ `,:]+')}", (page.parent / link).read_text(), re.I | re.M
        ), anchor


def test_every_config_key_option_and_rule_is_documented():
    text = (ROOT / "docs" / "configuration.md").read_text()
    for overrides in ([], ["experiment=tuned", "search=structure"], ["experiment=auto"], ["problem=nonlinear"]):
        keys = {
            ".".join(key.split(".")[:2]) for key, value in flatten(resolve(compose(overrides))) if value is not None
        }
        assert not {key for key in keys if f"`{key}`" not in text and not re.match(r"rules|families|.*_target_", key)}
    assert not [file for file in (ROOT / "conf").glob("*/*.yaml") if f"`{file.stem}`" not in text]
    assert not [name for name in RULES.names() if f"`{name}`" not in (ROOT / "docs" / "rules.md").read_text()]
