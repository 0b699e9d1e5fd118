"""The loss of `auto`'s network, taken through the whole prediction sum: where errors cancel, and after normalising."""

import math
from typing import NamedTuple

import torch
from torch.nn import functional

from pointmass.learned.gap_features import ERROR_SCALE, EVEN_SCALE, ODD_SCALE
from pointmass.learned.quadrature import EVEN, LOCAL, LOG_SCALE, LOG_SHIFT, MAX_CORRECTION, ODD, SHARED
from pointmass.problems.gap_samples import ERRORS, GAPS, KERNEL_SD, MASSES, PHASE, SCORED, SPLITS, TRUTH

QUANTILE = 0.95
# Each squared error is divided by its row's bound to this power: 0 is plain MSE, and 2 makes all rows count alike.
LEVELLING = 1.0
FIT_WEIGHT = 600.0
# The variance, in cells, that a gap's error gains on its way through the nodes.
SMEAR = 0.42
SMALLEST = 1e-9


class Judged(NamedTuple):
    """For each row, point and candidate."""

    errors: torch.Tensor
    bounds: torch.Tensor


def _kernel(places: torch.Tensor, targets: torch.Tensor, variance: torch.Tensor) -> torch.Tensor:
    offsets = (torch.arange(GAPS, device=targets.device) + targets[..., PHASE])[..., None] - places
    return (offsets.square() * (-0.5 / variance)).clamp(min=-40).exp() * (2 * math.pi * variance).rsqrt()


def judge(outputs: torch.Tensor, targets: torch.Tensor) -> Judged:
    places = (torch.arange(GAPS * SPLITS, device=targets.device) + 0.5) / SPLITS
    t, variance, truth = places[:SPLITS], targets[:, :1, KERNEL_SD, None] ** 2, targets[..., TRUTH, None]
    even, odd = (outputs[..., EVEN : ODD + 1] * targets[..., EVEN_SCALE : ODD_SCALE + 1]).split(1, dim=2)
    changes = (4 * t * (1 - t) * (even + (2 * t - 1) * odd)).clamp(-MAX_CORRECTION, MAX_CORRECTION)
    added = (targets[..., MASSES:TRUTH] * changes.expm1()).reshape(len(targets), -1, 1)
    gained, plain = added.sum(dim=1, keepdim=True), targets[..., ERRORS:SCORED]
    own = (plain[..., 1:] + _kernel(places, targets, variance) @ added - truth * gained) / (1 + gained)

    scales = targets[..., ERROR_SCALE, None]
    sizes = scales * (LOG_SCALE * outputs[..., LOCAL:] - LOG_SHIFT).clamp(max=3).exp()
    local, shared = sizes.split(SHARED - LOCAL, dim=2)
    shared = shared.sum(dim=1, keepdim=True) / (scales.sum(dim=1, keepdim=True) + 1e-20)
    bounds = _kernel(places[::SPLITS] + 0.5 - t[0], targets, variance + SMEAR) @ local + shared * truth
    return Judged(torch.cat([plain, own], dim=2), bounds + SMALLEST)


def quadrature_loss(outputs: torch.Tensor, targets: torch.Tensor) -> torch.Tensor:
    errors, bounds = judge(outputs, targets)
    scored, truth = targets[..., SCORED], targets[..., TRUTH]
    # Errors count as squares, which gives the conditional mean, up to the highest bound of their row.
    size = bounds[..., 2].detach().amax(dim=1, keepdim=True) + 1e-6
    fit = functional.huber_loss(errors[..., 2] / size, torch.zeros_like(scored), reduction="none", delta=1.0)
    shortfall = ((errors.detach().abs() + SMALLEST) / bounds).log()
    pinball = torch.maximum(QUANTILE * shortfall, (QUANTILE - 1) * shortfall).sum(dim=2)
    weights = (truth / (truth.amax(dim=1, keepdim=True) + 1e-20) * 30).clamp(max=1)
    return ((FIT_WEIGHT * fit * size ** (2 - LEVELLING) + pinball * weights) * scored).mean()
