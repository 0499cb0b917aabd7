"""Error bars for the noise levels and the geometry. docs/trust.md describes the method and its limits."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import block_diag
from torch import Tensor

from legbical_torch.conventions import Array
from legbical_torch.parameters import Geometry, Values
from legbical_torch.training.problem import Problem
from legbical_torch.training.sandwich import sandwich
from legbical_torch.training.slip import BLOCK_S

_LEVEL_PRIOR = 2.0  # of the logarithm of a block's deviation
_WIDEST_FACTOR = 3.0  # a level less certain than this is not determined
_OPEN = 0.45  # nor is a coordinate whose deviation is still this share of its prior's
_STEP = 0.05  # of the finite differences, in prior deviations


class ErrorBars(NamedTuple):
    """At 95%. NaN means not determined, and what was not learned is absent or 0."""

    noise: dict[str, float]  # a block's overall deviation lies within this factor of the value found
    geometry: dict[str, Array]  # half widths


def error_bars(problem: Problem, values: Values, with_noise: bool, free_scale: bool) -> ErrorBars:
    """`free_scale`: whether the loss is blind to a common factor on the covariances."""
    learned = [part for part in problem.parameters.geometry if part.learn.any()]
    deviations = {}
    if problem.stillness:  # training moved each value away from stillness's own minimum, which is added as an error
        fitted, own = problem.stillness.values(), problem.stillness.deviations
        deviations = {p.name: np.hypot(own[p.name], (values[p.name] - fitted[p.name]).numpy() / 1.96) for p in learned}
    levels = [block.name for block in problem.parameters.covariances if block.learn]
    others = [part for part in learned if part.name not in deviations]
    factors = {}
    if with_noise and (levels or others):
        found = _from_the_loss(problem, values, levels, others, free_scale)
        for name, deviation in zip(levels, found, strict=False):
            factors[name] = float(np.exp(1.96 * deviation)) if 1.96 * deviation < np.log(_WIDEST_FACTOR) else np.nan
        pieces = np.split(found[len(levels) :], np.cumsum([part.learn.sum() for part in others]))
        for part, piece in zip(others, pieces, strict=False):
            deviations[part.name] = np.zeros(part.start.shape)
            deviations[part.name][part.learn] = piece
    widths = {}
    for part in (part for part in learned if part.name in deviations):
        prior = np.sqrt(part.prior_covariance().diagonal()).reshape(part.start.shape)
        widths[part.name] = np.where(deviations[part.name] < _OPEN * prior, 1.96 * deviations[part.name], np.nan)
        widths[part.name][~part.learn] = 0.0
    return ErrorBars(factors, widths)


def _from_the_loss(
    problem: Problem, values: Values, levels: Sequence[str], parts: Sequence[Geometry], free_scale: bool
) -> Array:
    """The deviations of each level's logarithm, then of the parts' learned coordinates, from one round of streams."""
    objective, streams = problem.train, next(problem.train_streams.rounds())
    dt = objective.data.dt
    rows = torch.cat([streams.rows(chunk).rows for chunk in range(streams.chunks)], 1)
    block = (rows // max(round(BLOCK_S / float(dt[dt > 0].median())), 1)).unique(return_inverse=True)[1].flatten()
    priors = [part.prior_covariance()[np.ix_(part.learn.ravel(), part.learn.ravel())] for part in parts]
    prior = block_diag(_LEVEL_PRIOR**2 * np.eye(len(levels)), *priors)

    @torch.enable_grad()
    def evaluate(change: Array) -> tuple[np.ndarray, Array]:
        """Each block's share in the mean loss, and the gradient of that mean."""
        point = torch.tensor(change, dtype=dt.dtype, requires_grad=True)
        moved = values | {name: values[name] * (2 * point[i]).exp() for i, name in enumerate(levels)}
        for part, piece in zip(parts, point[len(levels) :].split([int(p.learn.sum()) for p in parts]), strict=True):
            moved[part.name] = values[part.name].index_put(tuple(map(torch.tensor, part.learn.nonzero())), piece, True)
        losses: Tensor = torch.cat([part.losses for part in objective.replay(moved, streams)], 1).flatten()
        losses = losses / max(objective.supervised(streams), 1)
        return np.bincount(block, losses.detach()), torch.autograd.grad(losses.sum(), point)[0].double().numpy()

    scale = np.sqrt(prior.diagonal())
    shares, gradient = evaluate(0 * scale)
    moved = [evaluate(change) for change in np.diag(_STEP * scale)]
    # From here on, in units of the prior's deviations.
    scores = np.stack([(each - shares) / _STEP for each, _ in moved], 1)
    curvature = np.stack([(each - gradient) * scale / _STEP for _, each in moved])
    if not (np.isfinite(scores).all() and np.isfinite(curvature).all()):
        return np.full(len(scale), np.inf)
    strengths, directions = np.linalg.eigh((curvature + curvature.T) / 2)
    curvature = directions * strengths.clip(min=0) @ directions.T
    # A loss that one prior deviation changes by less than its own sampling error cannot be said to determine it.
    noise = np.std(shares) * np.sqrt(len(shares)) if free_scale else 1 / objective.supervised(streams)
    correlation, rounds = prior / np.outer(scale, scale), problem.train_streams.rounds_per_pass
    floor = max(noise / len(shares) ** (0.5 * free_scale) / rounds, 1e-12) * np.linalg.inv(correlation)
    covariance = sandwich(curvature + floor, scores / np.sqrt(rounds), floor, correlation) * np.outer(scale, scale)
    if free_scale and levels:
        # The common factor is set from the errors, which mostly pins the blocks that the loss feels most.
        felt, pin = curvature.diagonal()[: len(levels)] + 1e-30, np.eye(len(scale))
        pin[: len(levels), : len(levels)] -= felt / felt.sum()
        covariance = pin @ covariance @ pin.T
        covariance[: len(levels), : len(levels)] += (noise / shares.sum() / 2) ** 2
    return np.sqrt(covariance.diagonal())
