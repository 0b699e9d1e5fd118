"""Programs written against a release keep working, and what it stored still opens."""

import importlib
import json
import pickle
from functools import reduce

import interface
import numpy as np
import pytest
from conftest import ROOT

from pointmass import Density, Dynamics, Grid, Measurement, forecast, load_rule, predict

STORED = ROOT / "tests" / "stored"
RELEASES = {
    "b3fb22e": json.loads((STORED / "interface.json").read_text()),
    "337caea": json.loads((STORED / "337caea" / "interface.json").read_text()),
    "871281a": json.loads((STORED / "871281a" / "interface.json").read_text()),
}


@pytest.mark.parametrize("released", RELEASES.values(), ids=RELEASES)
def test_every_module_path_imports(released):
    modules = {name: importlib.import_module(name) for name in released["modules"]}
    moved = importlib.import_module("pointmass.transport.gaussian")
    assert moved is importlib.import_module("pointmass._numerics.transport.gaussian")
    assert all(modules[name].__name__ == name for name in released["signatures"])


@pytest.mark.parametrize(
    ("release", "module"), [(key, name) for key in RELEASES for name in RELEASES[key]["signatures"]]
)
def test_signatures_only_grow(release, module):
    for name, before in RELEASES[release]["signatures"][module].items():
        value = reduce(getattr, name.split("."), importlib.import_module(module))
        if before is None:
            continue
        now = interface.parameters(value)
        required = {entry[0] for entry in before if entry[2] is None}
        now = [[*entry[:2], None] if entry[0] in required else entry for entry in now]  # it may become optional
        # A result may have private fields.
        before = [entry for entry in before if not entry[0].startswith("_")]
        now = [entry for entry in now if not entry[0].startswith("_")]
        positional = [entry for entry in before if entry[1] != "KEYWORD_ONLY"]
        assert now[: len(positional)] == positional, name
        assert all(entry in now for entry in before), name
        assert all(entry in before or entry[2] or entry[1].startswith("VAR") for entry in now), name


@pytest.mark.parametrize("released", RELEASES.values(), ids=RELEASES)
def test_commands_flags_and_config_keys_remain(released):
    for command, flags in released["commands"].items():
        assert set(flags) <= set(interface.flags(command))
    assert all((ROOT / "conf" / name).exists() for name in released["config_files"])
    for overrides, keys in released["config_keys"].items():
        assert set(keys) <= set(interface.config_keys(overrides.split()))


def test_pickled_density_and_estimates():
    density = pickle.loads((STORED / "density.pickle").read_bytes())
    np.testing.assert_allclose(density.cov, [[2, 0.5], [0.5, 1]], atol=1e-3)
    np.testing.assert_allclose(forecast(density, Dynamics(1, 1), 1).covs[0], [[3, 0.5], [0.5, 2]], atol=1e-3)
    estimates = pickle.loads((STORED / "estimates.pickle").read_bytes())
    assert estimates.means[0, 0] == pytest.approx(0.3 * 4 / 4.5, abs=1e-4)
    assert estimates.densities[-1].mean == pytest.approx(estimates.last.mean)
    assert estimates.plot().axes


def test_a_model_of_the_auto_experiment_gives_its_numbers():
    grid, expected = Grid(-6, 6, 15), json.loads((STORED / "auto" / "prediction.json").read_text())
    prior = Density(grid, np.exp(-((grid.axes[0] ** 2 - 4) ** 2) / 2))
    out = predict(prior, Dynamics(lambda x, u, k: x / 2 + np.sin(x), 0.05), load_rule(STORED / "auto"), Grid(-4, 4, 12))
    assert out.rule == expected["rule"]
    np.testing.assert_allclose(out.values, expected["values"], rtol=1e-4, atol=1e-12)
    np.testing.assert_allclose(out.error, expected["error"], rtol=1e-3, atol=1e-12)


def test_the_helpers_of_updating_still_serve():
    from pointmass.updating import assimilate, interpolated

    prior = Density.gaussian(0, 1)
    found = assimilate(prior.grid, prior.values, interpolated(prior), Measurement(1, 1e-4), 0.5, 0, extend=False)
    assert found.density.mean[0] == pytest.approx(0.5 / 1.0001, abs=1e-5)
    assert interpolated(prior)(Grid(0, 1, 2))[0] == pytest.approx((2 * np.pi) ** -0.5)
