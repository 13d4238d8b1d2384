"""An instant's readings in one call, against the same readings one by one."""

import numpy as np
import pytest

from fusionnet.estimation.centralized import Centralized, FrameInputs
from fusionnet.monitor.diagnosis import residuals as column
from fusionnet.monitor.diagnosis.residuals import ResidualLog
from fusionnet.records import TARGET
from fusionnet.runtime.simulator import simulate
from fusionnet.scenario import load_scenario
from fusionnet.scenario.setup import Setup

CORRELATED = {"kind": "position", "noise": [[1.0, 0.6], [0.6, 0.5]]}


def followed(keys, bulk, spoil=lambda frame: frame):
    """Return the reference's estimates, its residuals, and how many readings came in bulk."""
    setup, frames = Setup(load_scenario("ring-tracking", agents=4, duration=2, set=keys)), []
    simulate(setup, lambda frame: frames.append(spoil(frame)))
    reference, log, sizes = Centralized(setup.team), ResidualLog(setup.team), []

    def hear_all(taken, moments):
        sizes.append(len(taken))
        log.hear_all(taken, moments)

    reference.report_to(log.hear, hear_all if bulk else None)
    feed, found = FrameInputs(setup.team), []
    for frame in frames:
        reference.advance(feed.inputs(frame)[0], frame.time)
        estimate = reference.estimate(TARGET)
        log.observe(frame.time, {TARGET: estimate}, frame.truth)
        found.append(np.append(estimate.mean, estimate.covariance))
    return np.array(found), log.table(), sum(sizes)


@pytest.mark.parametrize("keys", [{}, {"sensor": CORRELATED}, {"world.latency": 0.25}])
def test_estimates_and_innovations_are_those_of_single_readings(keys):
    (estimates, table, count), single = followed(keys, True), followed(keys, False)
    assert count >= 4 * 17
    np.testing.assert_allclose(estimates, single[0], atol=1e-10)
    np.testing.assert_allclose(table, single[1], atol=1e-7)


def test_late_partial_and_unlike_readings_count_once():
    def spoil(frame):
        for step in frame.steps:
            for item in step.inputs:
                if item.sensor == "fix" and round(10 * item.time) % 3 == 0:
                    item.value[0] = np.nan
        return frame

    keys = {"agents.a1.sensors.fix": CORRELATED, "world.latency_jitter": 0.3}
    (estimates, table, count), single = followed(keys, True, spoil), followed(keys, False, spoil)
    assert count > 50
    np.testing.assert_allclose(estimates, single[0], atol=1e-10)
    np.testing.assert_array_equal(*(np.sort(t[:, column.VALUE]) for t in (table, single[1])))
