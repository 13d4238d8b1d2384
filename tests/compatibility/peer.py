"""An agent that takes and gives only plain data and wire bytes. It runs under 0.1.0 too.

As a program it serves such agents over its standard streams, so that one fleet can hold both
versions of the package.
"""

import pickle
import sys

import numpy as np

from fusionnet import load_scenario
from fusionnet.records import Control, Reading
from fusionnet.runtime.simulator import simulate
from fusionnet.scenario.setup import Setup
from fusionnet.transport.wire import decode, encode, layout_of

MOTION = {"model": {"kind": "constant-velocity"}, "prior": {"sigma": 3.0}}
LINE = {"network": {"topology": "line", "agents": 3}, "period": 0.25, "duration": 2.0}
PROBLEMS = {
    "single-target": LINE | MOTION | {"sensor": {"kind": "position", "sigma": 1.0}},
    # Enough agents for a ledger to send tables, of whom only those in `NAMES` are running.
    "crowd": {
        **LINE,
        **MOTION,
        "sensor": {"kind": "position", "sigma": 1.0},
        "network": {"topology": "line", "agents": 12},
    },
    "localization": {
        **LINE,
        "problem": "localization",
        "world": {"kind": "robots", "speed": 1.0, "spacing": 5.0},
        "model": {"kind": "unicycle"},
        "prior": {"sigma": [0.3, 0.3, 0.05]},
        "sensors": {
            "fix": {"kind": "position", "sigma": 0.5},
            "camera": {"kind": "sighting-range-bearing", "sigma": [0.2, 0.05]},
        },
    },
    "multi-target": {
        **LINE,
        **MOTION,
        "problem": "multi-target",
        "world": {
            "kind": "airspace",
            "area": {"low": [0, 0], "high": [100, 100]},
            # Today's stations do not fuse tracks of targets that are as close as a pair would be.
            "targets": 1,
            "speed": 2.0,
            "wave": 4.0,
            "lifetime": 4.0,
        },
        "sensor": {"kind": "position", "sigma": 1.0},
        "tracking": {"view": {"centre": [50, 50], "radius": 80}, "clutter": 0.5},
    },
}
# Every rule of the release that sends anything, in every problem that it applied to.
PAIRS = [
    *(
        f"{problem} {rule}"
        for problem in PROBLEMS
        if problem != "crowd"
        for rule in ("split-ci", "ci", "naive")
    ),
    *(f"single-target {rule}" for rule in ("ledger", "federated", "information-matrix")),
    *(f"single-target {rule}" for rule in ("inverse-ci", "split-ci-unguarded")),
    "localization ledger",
]
NAMES = ("a0", "a1", "a2")


def setup_of(pair):
    problem, rule = pair.split()
    return Setup(load_scenario(PROBLEMS[problem], rule=rule))


def inputs_of(pair):
    """Return each step's time, with each agent's inputs as plain lists."""
    frames = []
    simulate(setup_of(pair), frames.append)

    def plain(item):
        sighting = [item.sensor, item.subject] if isinstance(item, Reading) else []
        return [item.time, item.value.tolist(), item.value.shape, *sighting]

    return [(f.time, {s.agent: list(map(plain, s.inputs)) for s in f.steps}) for f in frames]


class Peer:
    """Messages go out as [recipient or None, bytes]."""

    def __init__(self, pair, name):
        setup = setup_of(pair)
        self.agent, self.layout = setup.agent(name), layout_of(setup.team)

    def publish(self, time, inputs):
        for stamp, values, shape, *source in inputs:
            value = np.reshape(np.array(values, float), shape)
            if source:
                self.agent.take(Reading(stamp, source[0], value, None, source[1]))
            else:
                self.agent.take(Control(stamp, value))
        return self._encoded(self.agent.publish(time))

    def fuse(self, time, frames):
        for frame in frames:
            self.agent.receive(decode(frame, self.layout))
        step, replies = self.agent.fuse(time)
        return {
            "replies": self._encoded(replies),
            "fused": sorted({sender for sender, _ in step.fused}),
            "means": [e.mean.tolist() for e in [step.estimate, *step.tracks.values()] if e],
            "rejected": sorted(key for key in self.agent.counts if key.startswith("rejected")),
        }

    def _encoded(self, messages):
        return [[message.recipient, encode(message, self.layout)] for message in messages]


def converse(peers, steps):
    """Run peers that stand in a line. Return all that each was given and gave, step by step."""
    log, inboxes = {name: [] for name in NAMES}, {name: [] for name in NAMES}

    def send(sender, messages):
        for recipient, frame in messages:
            for name in NAMES:
                if abs(NAMES.index(name) - NAMES.index(sender)) == 1 and recipient in (None, name):
                    inboxes[name].append(frame)

    for time, inputs in steps:
        for name in NAMES:
            sent = peers[name].publish(time, inputs[name])
            log[name].append({"time": time, "inputs": inputs[name], "sent": sent})
            send(name, sent)
        for name in NAMES:
            heard, inboxes[name] = inboxes[name], []
            log[name][-1] |= {"heard": heard, **peers[name].fuse(time, heard)}
        for name in NAMES:
            send(name, log[name][-1]["replies"])
    return log


if __name__ == "__main__":
    peers = {}
    while sys.stdin.buffer.peek():
        who, method, arguments = pickle.load(sys.stdin.buffer)
        if who not in peers:
            peers[who] = Peer(*who[:2])
        pickle.dump(getattr(peers[who], method)(*arguments), sys.stdout.buffer)
        sys.stdout.flush()
