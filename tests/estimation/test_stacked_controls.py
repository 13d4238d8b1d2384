"""The controls that are kept up to date, against those worked out anew each time."""

import math

import numpy as np
import pytest

from fusionnet.estimation import stacked_controls
from fusionnet.estimation.controls import ControlHistory, HeldControl, held_throughout

SIZES = [2, 0, 1]


@pytest.mark.parametrize("seed", range(6))
def test_late_replaced_and_lapsing_controls_all_show(seed, monkeypatch):
    monkeypatch.setattr(stacked_controls, "_MOST_CHANGES", 40)
    random = np.random.default_rng(seed)
    histories = [ControlHistory(missed=bool(seed % 2)) for _ in SIZES]
    stacked, outcomes = stacked_controls.StackedControls(histories, SIZES), set()
    for _ in range(60):
        robot, time = random.choice([0, 2]), random.integers(12) + 0.5 * (random.random() < 0.05)
        until = time + random.choice([0, 1, 1, 1, 1.5, 3, math.inf])
        control = HeldControl(time, random.normal(size=SIZES[robot]), until)
        histories[robot].add(control, (0, random.integers(2)))
        for start in random.permutation(12)[:8].tolist():
            found = stacked.over(start, start + 1)
            held = held_throughout(histories, start, start + 1)
            assert (found is None) == (held is None)
            outcomes.add(found and bool(found[1]))
            if held is not None:
                lacking = {robot for robot in (0, 2) if held[robot].until < start + 1}
                values = [
                    np.zeros(size) if robot in lacking or each.value is None else each.value
                    for robot, (size, each) in enumerate(zip(SIZES, held, strict=True))
                ]
                assert (found[0].tolist(), found[1]) == (np.concatenate(values).tolist(), lacking)
    assert outcomes == {None, True, False}
