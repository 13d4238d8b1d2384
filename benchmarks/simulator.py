"""The simulator, with the monitor on, beside Stone Soup's network simulator.

Both have a line of eight agents that each read a target's position and fuse neighbours' tracks by
covariance intersection. Stone Soup also associates readings with tracks, has a fixed weight, and
passes tracks one way only. Its steps get slower as a run goes on, so it is given a short one.
"""

import time
from datetime import datetime, timedelta

import numpy as np
from stonesoup.architecture import InformationArchitecture
from stonesoup.architecture.edge import Edge, Edges, FusionQueue
from stonesoup.architecture.node import SensorFusionNode
from stonesoup.dataassociator.neighbour import NearestNeighbour
from stonesoup.deleter.time import UpdateTimeStepsDeleter
from stonesoup.feeder.track import Tracks2GaussianDetectionFeeder
from stonesoup.hypothesiser.distance import DistanceHypothesiser
from stonesoup.initiator.simple import SinglePointInitiator
from stonesoup.measures import Mahalanobis
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.transition import linear
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.sensor.sensor import SimpleSensor
from stonesoup.tracker.simple import SingleTargetTracker
from stonesoup.types.groundtruth import GroundTruthPath, GroundTruthState
from stonesoup.types.state import GaussianState
from stonesoup.updater.chernoff import ChernoffUpdater
from stonesoup.updater.kalman import KalmanUpdater
from stonesoup.updater.wrapper import DetectionAndTrackSwitchingUpdater

import fusionnet
from benchmarks.harness import Row

AGENTS, PERIOD, PEER_STEPS, ROUNDS = 8, 0.1, 20, 3
READING = LinearGaussian(4, (0, 2), np.eye(2), seed=0)
MOTION = linear.CombinedLinearGaussianTransitionModel([linear.ConstantVelocity(1.0)] * 2, seed=0)


class _PositionSensor(SimpleSensor):
    measurement_model = READING

    def is_detectable(self, *_: object, **__: object) -> bool:
        return True

    is_clutter_detectable = is_detectable


def _peer_node(label: str, start: datetime) -> SensorFusionNode:
    kalman, queue = KalmanUpdater(READING), FusionQueue()
    updater = DetectionAndTrackSwitchingUpdater(None, kalman, ChernoffUpdater(None))
    prior = GaussianState(np.zeros(4), np.diag([25.0, 4, 25, 4]), start)
    tracker = SingleTargetTracker(
        SinglePointInitiator(prior, updater=updater),
        UpdateTimeStepsDeleter(1000),
        Tracks2GaussianDetectionFeeder(queue),
        NearestNeighbour(DistanceHypothesiser(KalmanPredictor(MOTION), updater, Mahalanobis())),
        updater,
    )
    return SensorFusionNode(
        sensor=_PositionSensor(), tracker=tracker, fusion_queue=queue, label=label
    )


def _theirs() -> float:
    start, period = datetime(2000, 1, 1), timedelta(seconds=PERIOD)
    truth = GroundTruthPath([GroundTruthState(np.zeros(4), start)])
    for step in range(1, PEER_STEPS):
        state = MOTION.function(truth[-1], noise=True, time_interval=period)
        truth.append(GroundTruthState(state, start + step * period))
    nodes = [_peer_node(f"a{index}", start) for index in range(AGENTS)]
    edges = Edges([Edge((nodes[index], nodes[index + 1])) for index in range(AGENTS - 1)])
    network = InformationArchitecture(edges, current_time=start)
    began = time.perf_counter()
    for _ in range(PEER_STEPS):
        network.measure([truth], noise=True)
        network.propagate(PERIOD)
    seconds = time.perf_counter() - began
    for node in nodes:
        (track,) = node.tracks
        assert np.abs(track.state_vector - truth[-1].state_vector)[[0, 2]].max() < 3
    return AGENTS * PEER_STEPS / seconds


def _ours() -> float:
    began = time.perf_counter()
    summary = fusionnet.run(
        "ring-tracking",
        topology="line",
        rule="ci",
        transport="sim",
        duration=100,
        set={"sensor": {"kind": "position", "noise": 1.0}},
    )
    seconds = time.perf_counter() - began
    assert summary.verdict == "consistent"
    assert summary.rmse < 1
    return summary.agent_steps / seconds


def measure() -> list[Row]:
    ours, theirs = np.max([(_ours(), _theirs()) for _ in range(ROUNDS)], axis=0)
    measured = f"{ours / theirs:.0f}× ({ours:,.0f} agent-steps/s against {theirs:,.0f})"
    return [Row("simulator, line of 8, ci, monitor on", measured, "200×", ours / theirs >= 200)]
