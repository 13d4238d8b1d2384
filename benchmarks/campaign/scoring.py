"""Runs one scenario over its seeds, and pools true and claimed errors.

It uses only what release 0.1.0 has too, so that the same code can score either.
"""

import logging
import math
import time
import traceback
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.campaign.dice import Keys
from benchmarks.campaign.draw import Drawn
from benchmarks.campaign.results import BOUND, Result
from fusionnet import InputError
from fusionnet.monitor.multi_target import TrackScores
from fusionnet.runtime.running import Driver, execute
from fusionnet.runtime.simulator import simulate
from fusionnet.scenario import load_scenario
from fusionnet.scenario.setup import Setup

# Chance alone does not take ten seeds of a calibrated filter beyond this ratio.
_BEYOND_CHANCE = 2.0


class Sums(NamedTuple):
    """Over estimates: their number, squared errors of position, claims, and NEES per dimension."""

    estimates: int = 0
    error: float = 0.0
    claim: float = 0.0
    nees: float = 0.0

    @property
    def ratio(self) -> float:
        """The true RMSE over the claimed."""
        return math.sqrt(self.error / self.claim) if self.claim else 0.0


class Scorer:
    """Holds each estimate after the warm-up against its truth; of tracks, those that match one."""

    def __init__(self, setup: Setup) -> None:
        team = setup.team
        self._begin = team.start + setup.scenario.warmup + 1e-6
        self._model = next(iter(team.members.values())).model
        many = setup.scenario.problem == "multi-target"
        self._tracks = TrackScores(team, twins=False) if many else None
        self._pairs = []

    def observe(self, frame) -> None:
        scored, truth = frame.time > self._begin, frame.truth
        if self._tracks is not None:
            matches = self._tracks.observe(frame, scored)
            self._pairs += [(track, truth[target]) for _, target, track in matches if scored]
        elif scored:
            self._pairs += [
                (step.estimate, truth.get(step.agent, truth.get("target")))
                for step in frame.steps
                if step.estimate is not None
            ]

    def sums(self) -> Sums:
        if not self._pairs:
            return Sums()
        errors = np.array([estimate.mean - truth for estimate, truth in self._pairs])
        claims = np.array([estimate.covariance for estimate, _ in self._pairs])
        if not (np.isfinite(errors).all() and np.isfinite(claims).all()):
            raise ArithmeticError("an estimate is not finite")
        if getattr(self._pairs[0][0], "rotations", ()):
            errors = np.array([own.space.minus(own.mean, truth) for own, truth in self._pairs])
        angles = list(self._model.angles)
        errors[:, angles] = (errors[:, angles] + math.pi) % math.tau - math.pi
        axes = [i for i, name in enumerate(self._model.components) if name in ("x", "y", "z")]
        nees = np.sum(errors * np.linalg.solve(claims, errors[..., None])[..., 0]) / errors.shape[1]
        error, claim = np.square(errors[:, axes]).sum(), claims[:, axes, axes].sum()
        return Sums(len(errors), float(error), float(claim), float(nees))


def score(drawn: Drawn, seeds: int, confirm: int = 0, monitor: bool = False) -> Result:
    """Run the scenario with the seeds from 0, and stop at a crash.

    One that fails narrowly runs on to `confirm` seeds, for the further figure `confirmed_ratio`.
    With `monitor`, each run's verdict and findings are kept too.
    """
    began = time.process_time()
    result = Result(drawn.number, drawn.traits, drawn.faults, seeds)
    runs: list[Sums] = []
    logger = logging.getLogger("fusionnet")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        while len(runs) < seeds and result.status == "ran":
            runs.append(_run(drawn.keys, len(runs), result, monitor))
        total = _pooled(runs)
        if result.status == "ran" and total.estimates:
            result.rmse = math.sqrt(total.error / total.estimates)
            result.claimed_rmse = math.sqrt(total.claim / total.estimates)
            result.anees = total.nees / total.estimates
            result.ratios = [round(run.ratio, 3) for run in runs]
            result.worst_seed = max(range(seeds), key=lambda s: runs[s].error - runs[s].claim)
        if BOUND < total.ratio < _BEYOND_CHANCE and confirm > seeds:
            while len(runs) < confirm and result.status == "ran":
                runs.append(_run(drawn.keys, len(runs), result, False))
            result.confirmed_ratio = _pooled(runs).ratio
    finally:
        logger.setLevel(level)
    result.seconds = round(time.process_time() - began, 3)
    return result


def _pooled(runs: list[Sums]) -> Sums:
    return Sums(*map(sum, zip(*runs, strict=True)))


def _run(keys: Keys, seed: int, result: Result, monitor: bool) -> Sums:
    """Return one run's sums, and note all else in `result`."""
    setup = None
    try:
        setup = Setup(load_scenario(keys | {"seed": seed}))
        scorer = Scorer(setup)
        if monitor:
            summary = execute(setup, Driver("sim"), observers=[scorer.observe]).as_dict()
            kept = ("seed", "verdict", "cause", "anees", "findings")
            result.monitor.append({key: summary.get(key) for key in kept})
            counts = [summary["counts"]]
        else:
            counts = simulate(setup, scorer.observe).counts.values()
        if seed < result.seeds:
            result.counts = dict(sum(map(Counter, counts), Counter(result.counts)))
        return scorer.sums()
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        where = f"{Path(place.filename).name}:{place.lineno}"
        result.status = "refused" if setup is None and isinstance(error, InputError) else "crashed"
        result.error, result.worst_seed = f"{type(error).__name__}: {error} ({where})", seed
        return Sums()
