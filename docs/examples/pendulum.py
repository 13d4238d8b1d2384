"""Balance an inverted pendulum on a cart, from noisy readings of its angle and position.

    python docs/examples/pendulum.py [pendulum.svg]

The observer and the feedback know only the linear model; the pendulum itself is nonlinear.
The plot needs matplotlib: `pip install ".[figures]"` in a clone.
"""

import math
import sys

import numpy as np

from fusionnet import Estimate
from fusionnet.filters import LuenbergerObserver, StateFeedback
from fusionnet.models import ContinuousModel, LinearSensor

GRAVITY, LENGTH = 10.0, 1.0
PERIOD, SIGMA = 0.002, 0.01
LABELS = ("angle, rad", "angular rate, rad/s", "cart position, m", "cart velocity, m/s")


def rates(state, acceleration):
    angle, rate, _, velocity = state
    swing = (GRAVITY * math.sin(angle) - acceleration * math.cos(angle)) / LENGTH
    return np.array([rate, swing, velocity, acceleration])


def balance(seed, duration=6.0):
    """Return the times, the true states and the estimates."""
    model = ContinuousModel(
        [[0, 1, 0, 0], [GRAVITY / LENGTH, 0, 0, 0], [0, 0, 0, 1], [0, 0, 0, 0]],
        noise=0.0,
        control=[0, -1 / LENGTH, 0, 1],
        components=["angle", "rate", "x", "vx"],
    )
    sensor = LinearSensor([[1, 0, 0, 0], [0, 0, 1, 0]], noise=SIGMA**2 * PERIOD)
    observer = LuenbergerObserver(model, sensor, poles=-4)
    feedback = StateFeedback(model, poles=-4)

    random = np.random.default_rng(seed)
    state = np.array([0.2, 0.0, 0.2, 0.0])
    estimate = Estimate(state + random.normal(0, 0.1, 4), dependent=0.1**2)
    states, estimates = [], []
    for _ in range(round(duration / PERIOD)):
        states.append(state)
        estimates.append(estimate)
        reading = sensor.measure(state) + random.normal(0, SIGMA, 2)
        control = feedback.control(estimate)
        estimate = observer.advance(estimate, PERIOD, reading, control)
        midway = state + rates(state, control[0]) * PERIOD / 2
        state = state + rates(midway, control[0]) * PERIOD
    return PERIOD * np.arange(len(states)), np.array(states), estimates


def plot(times, states, estimates, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 4.5), layout="constrained")
    panels = figure.subplots(2, 2, sharex=True)
    means = np.array([estimate.mean for estimate in estimates])
    for panel, label, truth, mean in zip(panels.flat, LABELS, states.T, means.T, strict=True):
        panel.axhline(0, color="0.85", linewidth=0.8)
        panel.plot(times, truth, color="0.15", label="truth")
        panel.plot(times, mean, "--", color="tab:orange", label="estimate")
        panel.set_ylabel(label)
    for panel in panels[1]:
        panel.set_xlabel("time, s")
    panels[0, 0].legend(frameon=False)
    figure.savefig(path)


if __name__ == "__main__":
    path = sys.argv[1] if len(sys.argv) > 1 else "pendulum.svg"
    times, states, estimates = balance(seed=0)
    plot(times, states, estimates, path)
    print(f"The angle ends at {states[-1, 0]:.4f} rad. The plot is in {path}.")
