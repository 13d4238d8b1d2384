"""The scenario `drones` over many seeds: errors against the simulated truth, pooled.

`python -m benchmarks.drones SEEDS [CASE…]` runs the first so many seeds of some or all `CASES`.
"""

import sys
import time

import numpy as np

from fusionnet import load_scenario
from fusionnet.estimation.centralized import CentralizedTeam, FrameInputs
from fusionnet.records import Frame
from fusionnet.runtime.simulator import simulate
from fusionnet.scenario.setup import Setup

UNKNOWN_ATTITUDE = [0.5] * 3 + [0.1] * 3 + [2.0] * 3 + [0.05] * 3 + [0.002] * 3
CASES: dict[str, dict[str, object]] = {
    "local": {"fusion.rule": "local"},
    "split-ci": {},
    "loss": {"network.loss": 0.2},
    "no-fix": {"world.carriers.fix": []},
    "no-attitude": {"prior.sigma": UNKNOWN_ATTITUDE},
    "ranges": {
        "prior.sigma": UNKNOWN_ATTITUDE,
        "world.carriers": {"camera": [], "fix": [*range(6)]},
    },
    "ci": {"fusion.rule": "ci"},
    "hops": {"fusion.rule": "ledger", "fusion.hops": 1},
    "ledger": {"fusion.rule": "ledger"},
    "centralized": {"fusion.rule": "local"},
}


def means(case: str, seed: int) -> np.ndarray:
    """Return the mean squared error, the mean claim and the ANEES of one run."""
    setup, rows = Setup(load_scenario("drones", seed=seed, set=CASES[case])), []
    central = CentralizedTeam(setup.team) if case == "centralized" else None
    feed = FrameInputs(setup.team)

    def observe(frame: Frame) -> None:
        if central:
            central.advance(feed.inputs(frame)[0], frame.time)
        for step in frame.steps:
            estimate = central.estimate(step.agent) if central else step.estimate
            assert estimate is not None
            assert frame.truth is not None
            error = estimate.space.minus(frame.truth[step.agent], estimate.mean)
            P = estimate.covariance
            nees = error @ np.linalg.solve(P, error) / len(error)
            rows.append((error[:3] @ error[:3], np.trace(P[:3, :3]), nees))

    simulate(setup, observe)
    return np.mean(rows, axis=0)


if __name__ == "__main__":
    seeds = int(sys.argv[1]) if len(sys.argv) > 1 else 20
    print("| case | RMSE, m | claimed, m | ANEES | worst seed's ANEES | processor s a run |")
    print("|---|---|---|---|---|---|")
    for case in sys.argv[2:] or CASES:
        began = time.process_time()
        runs = np.array([means(case, seed) for seed in range(seeds)])
        error, claim, anees = runs.mean(axis=0)
        cost = (time.process_time() - began) / seeds
        figures = error**0.5, claim**0.5, anees, runs[:, 2].max(), cost
        print(f"| {case} |", " | ".join(f"{figure:.2f}" for figure in figures), "|", flush=True)
