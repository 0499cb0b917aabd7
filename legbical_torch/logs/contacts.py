"""Stance flags from foot forces, by a hysteresis fitted to each foot."""

import numpy as np

from legbical_torch.conventions import Array, Mask
from legbical_torch.errors import LegbicalError

OFF_ON = np.array([0.12, 0.20])  # of the way from no load to full load; a quarter share must still count as stance
DEAD_SHARE = 0.05  # of the liveliest foot's span


def fit_thresholds(force: Array, feet: tuple[str, ...]) -> Array:
    """(F, 2) forces: a foot leaves stance below the first and enters it above the second."""
    low, high = np.percentile(force, [1, 95], axis=0)
    span = high - low
    noise = np.median(np.abs(np.diff(force, axis=0)), axis=0)
    lifts = np.array([_lifts(*foot) for foot in zip(force.T, low, high, strict=True)])
    liveliest = span[lifts].max(initial=0.0)
    for i, foot in enumerate(feet):
        reading = f"Column force_{foot} stays between {low[i]:.4g} and {high[i]:.4g} outside the test range"
        only_noise = lifts[i] and span[i] < 6 * noise[i]
        if np.ptp(force[:, i]) == 0 or only_noise or span[i] < DEAD_SHARE * liveliest:
            raise LegbicalError(f"{reading}: the sensor looks dead. Give contact_ columns instead.")
        if -low[i] > high[i]:
            raise LegbicalError(f"{reading}; expected a force that is positive in stance. Change its sign.")
    unloaded = np.where(lifts, low, 0.0)
    return unloaded[:, None] + (high - unloaded)[:, None] * OFF_ON


def hysteresis(force: Array, thresholds: Array) -> Mask:
    """Each flag follows the latest force outside its band, so it depends on no later sample."""
    off, on = thresholds.T
    state = force > on
    state[0] = force[0] > (off + on) / 2
    latest = np.maximum.accumulate(np.where(state | (force < off), np.arange(len(force))[:, None], 0), axis=0)
    return np.take_along_axis(state, latest, axis=0)


def _lifts(force: Array, low: float, high: float) -> bool:
    """Whether the lowest readings are a foot in the air: near zero, or a flat floor that it keeps coming back to."""
    if low < 0.1 * high or high <= 0:
        return True
    span = high - low
    raised = hysteresis(force[:, None], low + span * np.array([[0.1, 0.5]]))[:, 0]
    visits = np.sum(raised[:-1] & ~raised[1:])
    return bool(span > 0.15 * high and np.mean(force < low + 0.1 * span) > 0.25 and visits >= 3)
