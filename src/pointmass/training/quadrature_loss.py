"""The loss of `auto`'s network, taken through the whole prediction sum: where errors cancel, and after normalising."""

import math
from typing import NamedTuple

import torch
from torch.nn import functional

from pointmass.learned.gap_features import ERROR_SCALE, EVEN_SCALE, ODD_SCALE
from pointmass.learned.quadrature import (
    EVEN,
    LOCAL,
    LOG_SCALE,
    LOG_SHIFT,
    MAX_CORRECTION,
    MAX_RATIO,
    MAX_SIZE,
    ODD,
    RIVALS,
    SHARED,
)
from pointmass.problems.gap_samples import ERRORS, GAPS, KERNEL_SD, MASSES, MISSED, PHASE, SCORED, SPLITS, TRUTH

QUANTILE = 0.95
# Each squared error is divided by its row's bound to this power: 0 is plain MSE, and 2 makes all rows count alike.
LEVELLING = 1.2
FIT_WEIGHT, RIVALRY_WEIGHT = 3000.0, 0.5
# In several dimensions lines are not normalised one by one, so the mass of each must be right too.
RAW_WEIGHT = 0.3
# The variance, in cells, that a gap's error gains on its way through the nodes.
SMEAR = 0.42
SMALLEST = 1e-9


class Judged(NamedTuple):
    """For each row, point and candidate."""

    errors: torch.Tensor
    bounds: torch.Tensor
    estimates: torch.Tensor
    """For each row and candidate."""
    raw: torch.Tensor
    """For each row and point: the network's error before normalising."""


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
    moved = plain[..., 1:] + _kernel(places, targets, variance) @ added
    own, raw = (moved - truth * gained) / (1 + gained), moved - truth * targets[..., MISSED, None]

    scales = targets[..., ERROR_SCALE, None]
    sizes = scales * (LOG_SCALE * outputs[..., LOCAL:RIVALS] - LOG_SHIFT).clamp(max=MAX_SIZE).exp()
    local, shared = sizes.split(SHARED - LOCAL, dim=2)
    shared = shared / (scales.sum(dim=1, keepdim=True) + 1e-20)
    doubts = (local[..., 2:] + shared[..., 2:] * truth.sum(dim=1, keepdim=True)).detach() * targets[..., SCORED, None]
    estimates = (doubts * functional.pad(outputs[..., RIVALS:].clamp(max=MAX_RATIO), (0, 1)).exp()).sum(dim=1)
    bounds = _kernel(places[::SPLITS] + 0.5 - t[0], targets, variance + SMEAR) @ local + shared.sum(1, True) * truth
    return Judged(torch.cat([plain, own], dim=2), bounds + SMALLEST, estimates + SMALLEST, raw[..., 0])


def _huber(errors: torch.Tensor) -> torch.Tensor:
    return functional.huber_loss(errors, torch.zeros_like(errors), reduction="none")


def quadrature_loss(outputs: torch.Tensor, targets: torch.Tensor) -> torch.Tensor:
    errors, bounds, estimates, raw = judge(outputs, targets)
    scored, truth = targets[..., SCORED], targets[..., TRUTH]
    # Errors count as squares, which gives the conditional mean, up to the highest bound of their row.
    size = bounds[..., 2].detach().amax(dim=1, keepdim=True) + 1e-6
    fit = _huber(errors[..., 2] / size) + RAW_WEIGHT * _huber(raw / size)
    shortfall = ((errors.detach().abs() + SMALLEST) / bounds).log()
    pinball = torch.maximum(QUANTILE * shortfall, (QUANTILE - 1) * shortfall).sum(dim=2)
    weights = (truth / (truth.amax(dim=1, keepdim=True) + 1e-20) * 30).clamp(max=1)
    # This is least where the ratio of two estimates is that of the RMS errors, which a shared surprise leaves alone.
    found, ratios = (errors.detach().square() * scored[..., None]).sum(dim=1), estimates[:, :2] / estimates[:, 2:]
    scale = (estimates[:, :2] * estimates[:, 2:]).detach() + 1e-14
    rivalry = (16 * ((found[:, :2] / ratios + found[:, 2:] * ratios) / scale).log1p()).sum(dim=1)
    return (
        (FIT_WEIGHT * fit * size ** (2 - LEVELLING) + pinball * weights) * scored
    ).mean() + RIVALRY_WEIGHT * rivalry.mean()
