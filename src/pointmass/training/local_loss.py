"""The loss of the local network. Errors are taken under each row's kernel, where neighbours can cancel."""

import torch
from torch.nn import functional

from pointmass.learned.gap_inference import LOG_ERROR_SCALE, LOG_ERROR_SHIFT, MAX_CORRECTION
from pointmass.learned.windows import BASE, DEPARTURE, TOP
from pointmass.problems.window_samples import (
    GAPS,
    LOG_MIDPOINT_ERROR,
    SCORED,
    SHARPNESS,
    SMALLEST_ERROR,
    TRUTH,
)

# The two error outputs learn this quantile.
QUANTILE = 0.8
# Errors count as squares, which gives the conditional mean, up to this many times their expected size.
HUBER_WIDTH = 8.0
# Each error is divided by its expected size to this power: 0 is plain MSE, and 2 would make all windows count alike.
LEVELLING = 1.0
FIT_WEIGHT = 400.0


def kernel_errors(correction: torch.Tensor, targets: torch.Tensor) -> torch.Tensor:
    """The error (B, GAPS) that the corrected middles cause in a prediction, at the kernel centred on each gap."""
    factors = (targets[..., DEPARTURE] * correction).clamp(-MAX_CORRECTION, MAX_CORRECTION).exp()
    residuals = targets[..., BASE] * factors - targets[..., TRUTH]
    gaps = torch.arange(GAPS, device=targets.device)
    kernels = (-0.5 * ((gaps[:, None] - gaps) * targets[:, :1, SHARPNESS, None]) ** 2).clamp(min=-40).exp()
    # The middles are half of the doubled grid.
    return 0.5 * (kernels @ residuals[..., None])[..., 0] / kernels[:, GAPS // 2].sum(dim=1, keepdim=True)


def local_loss(outputs: torch.Tensor, targets: torch.Tensor) -> torch.Tensor:
    correction, own_error, midpoint_error = outputs.mean(dim=2).unbind(dim=2)
    errors, top = kernel_errors(correction, targets), targets[..., TOP].clamp(min=1e-12)
    expected = top * ((LOG_ERROR_SCALE * own_error.detach() - LOG_ERROR_SHIFT).clamp(max=1).exp() + 1e-6)
    fit = functional.huber_loss(errors / expected, torch.zeros_like(errors), reduction="none", delta=HUBER_WIDTH)
    calibration = _pinball(own_error, (errors.detach().abs() / top + SMALLEST_ERROR).log())
    calibration = calibration + _pinball(midpoint_error, targets[..., LOG_MIDPOINT_ERROR])
    terms = FIT_WEIGHT * fit * expected ** (2 - LEVELLING) + calibration * top.clamp(max=1) ** 0.3
    return (terms * targets[..., SCORED]).mean()


def _pinball(outputs: torch.Tensor, logs: torch.Tensor) -> torch.Tensor:
    shortfall = (logs + LOG_ERROR_SHIFT) / LOG_ERROR_SCALE - outputs
    return torch.maximum(QUANTILE * shortfall, (QUANTILE - 1) * shortfall)
