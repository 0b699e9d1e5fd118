"""The network of a job, whatever its class: building it from the config, and giving it the form that is saved."""

import inspect

from torch import nn

from pointmass._runtime.compute import Array
from pointmass.errors import InputError
from pointmass.evaluation.optional import warn
from pointmass.learned.model import reopened
from pointmass.learned.network import AnyNetwork
from pointmass.training.configs import Config, build
from pointmass.training.exporting import LARGEST_DIFFERENCE, LiveNetwork
from pointmass.training.networks import Perceptron
from pointmass.training.own_code import import_target

# The default config and some experiments set these, whichever class the user then names.
PERCEPTRON_KEYS = ("widths", "activation", "output_activation")


def build_network(settings: Config, inputs: int, outputs: int) -> nn.Module:
    if isinstance(settings, dict) and "_target_" in settings:
        settings = _without_perceptron_keys(settings)
    module = build("net", settings, inputs, outputs)
    if not isinstance(module, nn.Module):
        raise InputError(f"net._target_ must give a torch.nn.Module, not a {type(module).__name__}")
    return module


def _without_perceptron_keys(settings: Config) -> Config:
    """Those that the class does not take."""
    target = settings["_target_"]
    taken = inspect.signature(import_target("net._target_", target)).parameters
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in taken.values()):
        return settings
    unread = [key for key in PERCEPTRON_KEYS if key in settings and key not in taken]
    if unread:
        removals = " ".join(f"'~net.{key}'" for key in unread)
        warn(f"{target} does not take {', '.join(unread)}; to drop what it does not read, add {removals}")
    return {key: value for key, value in settings.items() if key not in unread}


def for_scoring(live: LiveNetwork) -> AnyNetwork:
    """The quickest form that gives the outputs as they are now. A graph would take seconds to make."""
    arrays = live.module.as_arrays(live) if isinstance(live.module, Perceptron) else None
    return arrays or live


def for_saving(live: LiveNetwork, features: Array) -> AnyNetwork:
    """The network as it comes back from a model file, which is checked against the module on these rows."""
    module = live.module.float().cpu()
    if isinstance(module, Perceptron):
        network = module.export(live.input_mean, live.input_scale, live.output_scale)
    else:
        network = live.as_graph()
    saved = reopened(network)
    difference = live.difference(saved, features)
    if not difference <= LARGEST_DIFFERENCE:
        raise InputError(
            f"net: the saved model would not be the trained {type(module).__name__}: their outputs differ by "
            f"{difference:.1%}. In eval mode, a row's outputs must depend on that row alone, and on nothing random"
        )
    return saved
