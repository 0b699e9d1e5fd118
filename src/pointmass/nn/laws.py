"""A torch distribution over vectors, as the filter needs to read it: with missing entries, limits and bounds."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Bernoulli, Distribution, Independent, MultivariateNormal, Normal, Poisson

from pointmass.errors import InputError


@contextmanager
def unchecked(dtype: torch.dtype) -> Iterator[None]:
    """New tensors have this `dtype`, and distributions do not check their parameters.

    The filter reads a model far out in the tails, where it need not be defined.
    """
    before = (torch.get_default_dtype(), Distribution._validate_args)
    torch.set_default_dtype(dtype)
    Distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        torch.set_default_dtype(before[0])
        Distribution.set_default_validate_args(before[1])


class Law:
    """What one of a model's methods returned for `count` states, or for none if it is the prior.

    Attributes
    ----------
    size : int
        The number e of entries of a value.
    entries : Distribution or None
        If the entries are independent, their distribution, whose batch has the shape (count, e) or (count,).
    """

    def __init__(self, name: str, distribution: Any, count: int | None) -> None:
        if not isinstance(distribution, Distribution):
            raise InputError(f"{name} must return a torch Distribution, not {type(distribution).__name__}")
        self.name = name
        self.distribution = distribution
        self.count = count or 1
        inner = distribution
        while isinstance(inner, Independent):
            inner = inner.base_dist
        self.entries = None if inner.event_shape else inner
        shape = tuple(distribution.batch_shape + distribution.event_shape)
        # A distribution of numbers, one for each state, is one of vectors with a single entry.
        self._is_flat = not distribution.event_shape and (shape == () or (count is not None and shape == (count,)))
        self.size = 1 if self._is_flat else shape[-1]
        if not self._is_flat and shape[:-1] not in ((), (1,), (count,)):
            wanted = "(d,)" if count is None else f"({count}, entries) for {count} states"
            raise InputError(f"{name} must return a distribution of the shape {wanted}, not {shape}")

    @property
    def is_gaussian(self) -> bool:
        return type(self.entries) is Normal or type(self.distribution) is MultivariateNormal

    def table(self, parameter: Tensor) -> Tensor:
        """(count, e): a parameter that has a value for each entry."""
        return (parameter[..., None] if self._is_flat else parameter).expand(self.count, self.size)

    def moments(self) -> tuple[Tensor, Tensor]:
        """The means (count, e) and covariances (count, e, e) of a Gaussian."""
        if isinstance(self.entries, Normal):
            variances = self.table(torch.where(self.entries.scale > 0, self.entries.scale**2, math.nan))
            return self.table(self.entries.loc), torch.diag_embed(variances)
        assert isinstance(self.distribution, MultivariateNormal)
        covs = self.distribution.covariance_matrix.expand(self.count, self.size, self.size)
        return self.table(self.distribution.loc), covs

    def log_prob(self, values: Tensor, limits: Tensor | None = None) -> Tensor:
        """(J, count), for `values` (J, count or 1, e). Entries that are NaN are left out.

        An entry at or beyond the `limits` (2, e) counts with all of the probability from there on.
        """
        if values.shape[-1] != self.size:
            raise InputError(f"{self.name} gives {self.size} number(s) a state, but {values.shape[-1]} are needed")
        missing = values.isnan()
        if self.entries is None:
            if limits is not None:
                raise InputError(f"limits need a {self.name} whose entries are independent")
            return self._joint_log_prob(values, missing).expand(len(values), self.count)
        if missing.any():
            values = torch.where(missing, values.nanmedian(dim=0).values.nan_to_num(1.0), values)
        logs = self._of_entries(self.entries.log_prob, values)
        logs = torch.where(self._of_entries(self._is_possible, values), logs, -math.inf)
        for side, limit in enumerate(() if limits is None else limits):
            beyond = values >= limit if side else values <= limit
            if beyond.any():
                logs = torch.where(beyond, self._log_tail(limit.nan_to_num(0.0, 1.0, 1.0), upper=bool(side)), logs)
        return (logs.masked_fill(missing, 0.0) if missing.any() else logs).sum(dim=-1).expand(len(values), self.count)

    def _of_entries(self, function: Any, values: Tensor) -> Tensor:
        """Applies a function of the `entries` to values (…, e)."""
        return function(values[..., 0])[..., None] if self._is_flat else function(values)

    def _is_possible(self, values: Tensor) -> Tensor:
        assert self.entries is not None
        try:
            support: Any = self.entries.support
            return support.check(values)
        except (NotImplementedError, AttributeError):
            return torch.ones_like(values, dtype=torch.bool)

    def _joint_log_prob(self, values: Tensor, missing: Tensor) -> Tensor:
        if not missing.any():
            return self.distribution.log_prob(values)
        if not self.is_gaussian:
            raise InputError(f"a partly missing measurement needs a Gaussian {self.name}, or independent entries")
        means, covs = self.moments()
        shape = (len(values), self.count, self.size)
        seen = (~missing).expand(shape).to(values.dtype)
        # A missing entry becomes an independent standard normal one at its mean, whose density is taken off again.
        padded = covs * seen[..., None] * seen[..., None, :] + torch.diag_embed(1 - seen)
        residuals = (values.nan_to_num() - means) * seen
        logs = MultivariateNormal(torch.zeros_like(residuals), padded).log_prob(residuals)
        return logs + (1 - seen).sum(dim=-1) * math.log(2 * math.pi) / 2

    def _log_tail(self, limits: Tensor, *, upper: bool) -> Tensor:
        """(count, e): the log of the probability at and above each of the `limits` (e,), or at and below it."""
        if self.is_gaussian:
            means, covs = self.moments()
            scores = (limits - means) / covs.diagonal(dim1=1, dim2=2).sqrt()
            return torch.special.log_ndtr(-scores if upper else scores)
        if isinstance(self.entries, Poisson):
            rates = self.table(self.entries.rate)
            tail = torch.special.gammainc(limits, rates) if upper else torch.special.gammaincc(limits + 1, rates)
        else:
            tail = self._cdf(limits)
            tail = 1 - tail if upper else tail
        return tail.clamp_min(torch.finfo(tail.dtype).tiny).log()

    def _cdf(self, values: Tensor) -> Tensor:
        if self.entries is not None and not isinstance(self.entries, Bernoulli):
            try:
                return self._of_entries(self.entries.cdf, values.expand(self.count, self.size))
            except NotImplementedError:
                pass
        kind = type(self.entries or self.distribution).__name__
        raise InputError(f"bounds and limits need a distribution function, and the {kind} of the {self.name} has none")

    def log_within(self, bounds: Tensor) -> Tensor:
        """(count,): the log of the probability within `bounds` (2, e)."""
        finite = bounds.isfinite()
        if self.entries is None and finite.any(dim=0).sum() > 1:
            raise InputError(f"bounds on several axes need a {self.name} whose entries are independent")
        low, high = bounds.nan_to_num(0.0, 1.0, 1.0)
        above = torch.where(finite[0], self._log_tail(low, upper=True), 0.0)
        beyond = torch.where(finite[1], self._log_tail(high, upper=True), -math.inf)
        below = torch.where(finite[1], self._log_tail(high, upper=False), 0.0)
        before = torch.where(finite[0], self._log_tail(low, upper=False), -math.inf)
        # Of the two ways to write it, the one with the smaller tails keeps its digits.
        larger = torch.minimum(above, below)
        smaller = torch.where(above < below, beyond, before)
        return (larger + torch.log1p(-(smaller - larger).exp().clamp_max(1 - 1e-7))).sum(dim=-1)
