"""The version of our pickles, and the migration of those from before there was one."""

from typing import Any

from pointmass.errors import InputError

# Version 2 may hold regimes, and a density as a Gaussian times a correction. Any version 1 is also a version 2.
FORMAT_VERSION = 2


def versioned(state: dict[str, Any]) -> dict[str, Any]:
    return {"format_version": FORMAT_VERSION, **state}


def is_unversioned(kind: str, state: dict[str, Any]) -> bool:
    """It refuses a state from a later release."""
    version = state.get("format_version")
    if version is not None and version > FORMAT_VERSION:
        raise InputError(f"this {kind} was pickled in format {version}, by a later pointmass; upgrade to open it")
    return version is None


def migrated_filter(old: dict[str, Any]) -> dict[str, Any]:
    """Version 1 from an unversioned `Filter`, whose private classes were opened as `old_paths.Relic`."""
    controller = old["_controller"]
    model, goal = controller.model, controller.goal
    states = [(k, _migrated_state(state)) for state, k in (*controller.saved, (controller.state, controller.k))]
    return {
        "arguments": {
            "prior": model.prior,
            "dynamics": old["_timeline"].dynamics,
            "log_likelihood": model.likelihood.function,
            "rule": getattr(model, "rule", None) or "auto",
            "tolerance": controller.tolerance,
            "max_nodes": goal.max_nodes,
            "lookback": controller.lookback,
            "grid": model.grid,
        },
        "progress": {
            "goal": {
                "accuracy": goal.accuracy,
                "reach": goal.reach,
                "max_nodes": goal.max_nodes,
                "far_reach": goal.sought,
            },
            "changed_at": controller.changed_at,
            "states": states,
            "steps": [step.fields for step in old["_readings"].kept.values()],
        },
        "input": old["_input"],
        "latest": old["_latest"],
    }


def migrated_step(old: dict[str, Any]) -> dict[str, Any]:
    """Version 1 from an unversioned `FilterStep`."""
    state = {name: old[name] for name in ("log_likelihood", "error", "mean", "cov")} | {"clock": old["_clock"]}
    if old["_density"] is not None:
        return state | {"density": old["_density"]}
    return state | {"pair": [density.as_arrays() for density in old["_strands"]], "shape": old["_shape"], "step": 0}


def _migrated_state(state: Any) -> dict[str, Any] | None:
    if state is None:
        return None
    pair, gains, misfit, best, substep, reported, evidence, _ = state.fields
    arrays = [density.as_arrays() for density in pair]
    return {
        "pair": arrays,
        "tails": (gains, misfit, best),
        "substep": substep,
        "evidence": evidence,
        "reported": reported,
    }
