"""Keeps an estimate wide for as long as a sensor bends over it.

Each reading of a sensor has much the same linearisation error. A filter that takes that error for
white noise averages it away, and grows sure of one point on what is really a ring or an arc.
"""

from collections.abc import Hashable, Sequence

import numpy as np

from fusionnet.arrays import Array
from fusionnet.estimate import Estimate, trusted_estimate
from fusionnet.filters.chart import in_chart
from fusionnet.filters.linearisation import LinearisedSensor, ReadingFit, bent_line, fit_of
from fusionnet.filters.posterior import posterior_samples
from fusionnet.models.base import Sensor

# A bend is gentle if its error is within this share of what the spread of the position makes of
# the reading. For a range, the spread is then under about half of the distance.
_GENTLE = 0.4
_FINDING = 20
# A variance that grows by this factor between two readings has been widened, as after a restart.
_SUDDEN = 4.0
# The predicted reading's variance is kept above this share of the error. A thinner estimate would
# cut the ring of a range in a point.
_FLOOR = 0.25
# Beyond this share of the predicted reading's variance, line and error are taken from samples.
_STRONGLY_BENT = 0.02
# Samples whose χ² is this much above that of the best quarter have found no solution.
_STRANDED = 25.0
# The margin on the error, and the share of its weight that a reading always keeps. Readings that
# can fix the position must lead to a solution between them. Others, such as a speed, can wait.
_FIXING = 1.0, 0.1
_WAITING = 4.0, 0.005


class Curvature:
    """Linearises readings, with a noise under which their error is not averaged away.

    `position` says which components of the state are the position. A `key` names a sensor.

    Where sensors fix the position between them, this is only for finding it. Anchors that stand
    close together all bend alike, and noise on each would drown the small differences that give
    the direction. So once a sensor has been straight, or has had `_FINDING` readings in which to
    become so, it gets the extended filter's line, until the estimate is suddenly much wider.
    """

    def __init__(self, position: Sequence[int], start: float = 0.0) -> None:
        # How long after the start a sensor last bent too much for its readings to be checked.
        self.finding_time = 0.0
        self._start = start
        self._position = list(position)
        self._finding: dict[Hashable, int] = {}
        # The variance of the position at the last reading that bent but needed no care.
        self._last: dict[Hashable, float] = {}

    def settle(self, key: Hashable) -> None:
        """Note that a sensor is straight over the spread of the estimate."""
        self._finding[key] = 0
        self._last.pop(key, None)

    def line(
        self,
        key: Hashable,
        sensor: Sensor,
        value: Array,
        noise: Array | None,
        estimate: Estimate,
        fixed: bool,
    ) -> LinearisedSensor | None:
        """Return the linear sensor for a reading's usable values, or None if it has none.

        `fixed` says whether there are sensors enough to fix the position.
        """
        sensor, estimate = in_chart(sensor, estimate)
        fit = fit_of(sensor, value, noise, estimate)
        if fit is None:
            return None
        plain, P = fit.line(estimate.mean), estimate.covariance
        errors, bounds = fit.errors_at_mean(plain, P), fit.noise.diagonal()
        if not fixed:
            # Earlier readings may have averaged the noise down to less than the error.
            bounds = np.minimum(bounds, _spreads(plain, P) / 2)
        if (straight := errors <= bounds).all():
            self.settle(key)
            return plain
        if fixed:
            axes = self._position
            variance = P.diagonal()[axes].sum()
            reach = np.square(plain.H[:, axes]).sum(axis=1) * variance
            gradual = variance <= _SUDDEN * self._last.pop(key, 0.0)
            gentle = gradual or (straight | (errors <= _GENTLE**2 * reach)).all()
            self._finding[key] = left = self._finding.get(key, _FINDING) - 1 if gentle else _FINDING
            if left < 0:
                self._last[key] = variance
                return plain
        self.finding_time = max(self.finding_time, estimate.time - self._start)
        try:
            stale = self._moves(plain.H, (_FLOOR * errors - _spreads(plain, P)) * ~straight)
            estimate = estimate if stale is None else less_sure(estimate, stale)
            line = self._widened(fit, bent_line(fit, plain, estimate.covariance), estimate, fixed)
        except np.linalg.LinAlgError:
            return plain
        return line._replace(stale=stale)

    def _moves(self, H: Array, variances: Array) -> Array | None:
        """Return as columns the shortest moves of the position that add these variances, if any."""
        if not (rows := variances > 0).any():
            return None
        moves = np.zeros((H.shape[1], np.count_nonzero(rows)))
        moves[self._position] = np.linalg.pinv(H[rows][:, self._position])
        return moves * np.sqrt(variances[rows])

    def _widened(
        self, fit: ReadingFit, line: LinearisedSensor, estimate: Estimate, fixed: bool
    ) -> LinearisedSensor:
        spreads = _spreads(line, estimate.covariance)
        # No angle spreads much further than a radian, whatever its slope says.
        spreads[list(fit.angles)] = spreads[list(fit.angles)].clip(max=1.0)
        if ((line.noise - fit.noise).diagonal() > _STRONGLY_BENT * spreads).any():
            line = _sampled(fit, line, estimate)
        caution = _FIXING if fixed and line.H[:, self._position].any() else _WAITING
        return _floored(line, estimate.covariance, fit.noise, *caution)


def less_sure(estimate: Estimate, moves: Array) -> Estimate:
    """Return the estimate with a further, dependent error along each column of `moves`."""
    parts = estimate.dependent + moves @ moves.T, estimate.independent
    return trusted_estimate(estimate.mean, *parts, estimate.time, estimate.angles)


def _spreads(line: LinearisedSensor, P: Array) -> Array:
    spreads: Array = abs((line.H.dot(P) * line.H).sum(axis=1))
    return spreads


def _sampled(fit: ReadingFit, line: LinearisedSensor, estimate: Estimate) -> LinearisedSensor:
    """Return the line at the mean of the states that the reading allows, and its error over them.

    The likeliest state can be a poor place, such as the very point that a bearing is taken from.
    And points on a line cannot show that the far side of a ring is as likely as the near one.
    """
    space, R = estimate.space, fit.noise
    states, residuals, costs = posterior_samples(fit.residual, line.mean, estimate.covariance, R)
    kept = costs < np.quantile(costs, 0.25) + _STRANDED
    if not (count := int(kept.sum())):
        return line
    centre, offsets = space.mean(np.full(count, 1 / count), states[kept])
    H, residual = fit.jacobian(centre), fit.residual(centre)
    missed = offsets @ H.T + residuals[kept] - residual
    error = missed.T @ missed / count
    innovation = residual + H @ space.minus(centre, line.mean)
    return line._replace(innovation=innovation, H=H, noise=R + error, error=error)


def _floored(
    line: LinearisedSensor, P: Array, R: Array, margin: float, least_weight: float
) -> LinearisedSensor:
    """Return the line with the noise R + (E⁻¹ − S⁻¹)⁻¹, where E is its error and S = H P Hᵀ.

    Then S comes down to E at best, and once it is there, further readings count for little.
    """
    error = margin * (line.noise - R)
    root = np.linalg.cholesky(line.H @ P @ line.H.T + error + 1e-9 * R)
    inverse = np.linalg.inv(root)
    # Along these axes E and S are both diagonal, and add up to 1.
    shares, axes = np.linalg.eigh(inverse @ error @ inverse.T)
    shares, axes = shares.clip(0.0, 1 - 1e-9), root @ axes
    weights = np.maximum((1 - 2 * shares) / (1 - shares), least_weight)
    return line._replace(noise=R + (axes * (shares / weights)) @ axes.T, error=error)
