"""What a search space holds is what a trial's config holds, and what its study shows."""

import optuna
import pytest
from hypothesis import given
from hypothesis import strategies as st
from omegaconf import OmegaConf

from pointmass import InputError
from pointmass.training.configs import lookup
from pointmass.training.jobs.app import compose
from pointmass.training.search.drawing import Probe, TrialPicker
from pointmass.training.search.space import Space, suggest_overrides
from pointmass.training.search.spelling import parse, spell

pytestmark = pytest.mark.filterwarnings("ignore:Choices for a categorical")

TEXTS = st.lists(st.sampled_from([*"a1e-., '\"\\${}[]:=é\n", "${", "null", "True", "inf"]), max_size=6).map("".join)
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | TEXTS,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["a", "b c", "d,e", 3]), inner),
    max_leaves=6,
)


def space_of(entries, *base):
    return Space(entries, lambda overrides: compose([*base, *overrides], with_hydra=True))


def proposals(space, count):
    """Each with what a stored study shows of it."""
    study = optuna.create_study(sampler=optuna.samplers.RandomSampler(0))
    trials = [study.ask() for _ in range(count)]
    return [(space.propose(TrialPicker(trial)), study.trials[trial.number].params) for trial in trials]


@given(st.lists(VALUES, min_size=5, max_size=5))
def test_any_value_comes_back_from_its_override(value):
    assert repr(OmegaConf.to_container(OmegaConf.create(parse(spell(value))), resolve=True)) == repr(value)


@pytest.mark.parametrize(
    ("key", "bounds", "kind"),
    [
        ("optimizer.momentum", (0, 1), float),
        ("+optimizer.dampening", (0, 1), float),
        ("trainer.gradient_clip", (1, 2), float),
        ("problem.f_options.slope", (0, 1), float),
        ("data.samples", (1e3, 1e4), int),
        ("problem.reference_nodes", (100, 900.0), int),
    ],
)
def test_a_range_has_the_kind_of_number_that_its_key_takes(key, bounds, kind):
    found = proposals(space_of({key: dict(zip(("low", "high"), bounds, strict=True))}, "problem=nonlinear"), 5)
    values = [parse(proposal.overrides[0].partition("=")[2]) for proposal, _ in found]
    assert values == [shown[key] for _, shown in found]
    assert {type(value) for value in values} == {kind}
    assert len(set(values)) == 5


def test_a_study_keeps_the_whole_numbers_that_it_began_with():
    study = optuna.create_study()
    study.ask().suggest_int("optimizer.momentum", 0, 1)
    (override,) = suggest_overrides(study.ask(), {"optimizer.momentum": {"low": 0, "high": 1}})
    assert override in ("optimizer.momentum=0", "optimizer.momentum=1")


def test_choices_that_optuna_would_confuse_are_shown_as_text():
    found = proposals(space_of({"data.preselect": {"choices": [1, True, 1.0]}}), 12)
    assert {(proposal.overrides[0], shown["data.preselect"]) for proposal, shown in found} == {
        (f"data.preselect={text}", text) for text in ("1", "true", "1.0")
    }


def test_dicts_groups_and_conditions():
    adam = {"_target_": "torch.optim.Adam", "lr": 0.1}
    entries = {
        "problem.noise.df": {"choices": [7]},
        "problem.noise": {"choices": [{"distribution": "norm"}, {"distribution": "t", "df": 5}]},
        "optimizer": {"choices": ["sgd", adam], "momentum": {"choices": [0.99999]}},
        "head": {"choices": [None, "ratio"]},
        "trainer": {"choices": [{"batch_size": 7}]},
        "trainer.gradient_clip": {"choices": [2.5], "when": {"head": "ratio", "problem": ["paper", "nonlinear"]}},
        "net.widths": {"choices": ["the nested form wins"]},
        "optimizer.momentum": {"choices": [0.5]},
        "net": {"widths": {"choices": [[], "[8,4]"]}},
    }
    space = space_of(entries, "problem=nonlinear")
    first, second = (space.settings(space.propose(Probe(turn, {})).overrides) for turn in range(2))
    expected = {
        "problem.noise": ({"distribution": "norm"}, {"distribution": "t", "df": 7}),
        "trainer.gradient_clip": (None, 2.5),
        "trainer.batch_size": (7, 7),
        "trainer.max_epochs": (30, 30),
        "net.widths": ([], [8, 4]),
    }
    assert {key: (lookup(first, key), lookup(second, key)) for key in expected} == expected
    assert (first["optimizer"]["momentum"], second["optimizer"]) == (0.99999, adam)
    assert ("head" in first, second["head"]["rmse_weight"]) == (False, 0.25)


@pytest.mark.parametrize(
    ("entries", "cause"),
    [
        ({"optimizer.momentun": {"low": 0, "high": 1}}, "did you mean 'optimizer.momentum'"),
        ({"seed": {"choices": [1], "when": {"optimiser": "sgd"}}}, "optimiser"),
        ({"seed": {"choices": [1], "when": {"head": "ratoi"}}, "head": {"choices": ["ratio"]}}, "did you mean 'ratio'"),
        ({"seed": {"choices": [1], "when": {"seed": 1}}}, "depends on itself"),
        ({"seed": {"low": 0.5, "high": 2}}, "whole numbers"),
        ({"seed": {"choices": []}}, "at least one"),
        ({"optimizer.lr": {"low": 0, "high": 1, "log": True}}, "search.space.optimizer.lr"),
        ({"hydra.job.name": {"choices": ["a"]}}, "cannot vary"),
        ({"+extra": {"choices": [{"it's": 1}]}}, "cannot carry"),
        ({"features._target_": {"choices": ["nowhere.Roots"]}}, "cannot import nowhere.Roots"),
    ],
)
def test_a_mistake_in_a_space_is_found_before_any_trial(entries, cause):
    with pytest.raises(InputError, match=cause):
        space_of(entries).check()
