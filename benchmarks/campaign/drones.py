"""Draws a few drones with IMUs that sight each other in three dimensions."""

import math

from benchmarks.campaign.dice import Dice, Keys, rounded
from benchmarks.campaign.sketch import Sketch, agent_names


def drones(dice: Dice) -> Sketch:
    """Return drones that take off round a circle, indoors or out."""
    radius = dice.scale(4, 40)
    reach = rounded(radius * dice.uniform(0.15, 0.35))
    period = dice.pick([0.1, 0.2, 0.25])
    world = {
        "kind": "drones",
        "radius": radius,
        "height": rounded(2 * reach),
        "reach": reach,
        # The acceleration, which this gives at its peak, sets how far a drone leans.
        "speed": rounded(math.sqrt(reach * dice.uniform(1, 5))),
        "rate": dice.pick([25.0, 50.0, 50.0, 100.0]),
        "sees": dice.pick([[-1, 1], [-1]]),
        "sighting_every": dice.pick([2, 3, 5]),
    }
    duration = round(period * dice.whole(40, 50), 6)
    keys = {"problem": "localization", "period": period, "duration": duration, "world": world}
    sketch = Sketch(keys, agent_names(dice.pick([2, 2, 3])), steered=True)
    _imu(dice.stream("motion"), sketch)
    _priors(dice.stream("prior"), sketch)
    _sightings(dice.stream("sightings"), sketch)
    _references(dice.stream("references"), sketch)
    _onboard(dice.stream("onboard"), sketch)
    return sketch


def _offset(dice: Dice) -> list[float]:
    return [dice.uniform(-0.3, 0.3) for _ in range(3)]


def _mounting(dice: Dice) -> list[float]:
    return [dice.uniform(-0.5, 0.5), dice.uniform(-0.5, 0.5), dice.direction()]


def _imu(dice: Dice, sketch: Sketch) -> None:
    sketch.traits["model"] = "inertial"
    sketch.keys["model"] = {
        "kind": "inertial",
        "accelerometer_sigma": dice.scale(0.002, 0.1),
        "gyro_sigma": dice.scale(0.0002, 0.01),
        "accelerometer_drift": dice.scale(1e-4, 3e-3),
        "gyro_drift": dice.scale(1e-5, 3e-4),
        "mounting": _mounting(dice),
    }


def _priors(dice: Dice, sketch: Sketch) -> None:
    near = rounded(sketch.keys["world"]["radius"] * dice.scale(0.01, 0.05))
    tilt, biases = dice.scale(0.01, 0.05), [dice.scale(0.01, 0.2)] * 3
    biases += [dice.scale(0.0005, 0.01)] * 3
    poses = {
        "tight": [near] * 3 + [0.1] * 3 + [tilt, tilt, dice.scale(0.02, 0.1)],
        "loose": [rounded(4 * near)] * 3 + [0.3] * 3 + [0.1, 0.1, dice.uniform(0.2, 0.5)],
        "unknown yaw": [near] * 3 + [0.1] * 3 + [tilt, tilt, 2.0],
        "unknown attitude": [near] * 3 + [0.1] * 3 + [2.0] * 3,
    }
    prior = dice.weighted({"tight": 4, "loose": 3, "unknown yaw": 2, "unknown attitude": 1})
    sketch.traits["prior"] = prior
    sketch.keys["prior"] = {"sigma": poses[prior] + biases}
    if prior.startswith("unknown") and dice.chance(0.5):
        sketch.traits["prior"] += " but for one"
        sketch.agent(dice.pick(sketch.names))["prior"] = {"sigma": poses["tight"] + biases}


def _sightings(dice: Dice, sketch: Sketch) -> None:
    metres = rounded(sketch.keys["world"]["radius"] * dice.scale(0.005, 0.05))
    radians = dice.scale(0.005, 0.1)
    sigmas = {
        "range": [metres],
        "direction": [radians] * 2,
        "position": [metres] * 3,
        "pose": [metres] * 3 + [radians] * 3,
    }
    kinds = dice.pick([["range", "direction"], *([kind] for kind in sigmas)])
    sketch.traits["sensors"] = "sighting-" + " and ".join(kinds)
    tables = sketch.keys["sensors"] = {}
    for kind in kinds:
        places = {"offset": _offset(dice), "subject_offset": _offset(dice)}
        tables[kind] = {"kind": f"sighting-{kind}", "sigma": sigmas[kind], **places}
        if kind != "range":
            tables[kind]["mounting"] = _mounting(dice)
    for name in sketch.names:
        sketch.sensors[name] = {kind: sigmas[kind] for kind in kinds}


def _references(dice: Dice, sketch: Sketch) -> None:
    """Give some drones a tie to the map: a fix, a pose, or ranges to anchors at two heights."""
    radius, offset = sketch.keys["world"]["radius"], _offset(dice)
    kind = sketch.traits["fix"] = dice.weighted({"none": 2, "position": 4, "pose": 1, "range": 2})
    metres = rounded(radius * dice.scale(0.005, 0.05))
    tables: dict[str, Keys] = {}
    if kind == "position":
        tables["fix"] = {"sigma": [metres] * 3}
    elif kind == "pose":
        sigma = [metres] * 3 + [dice.scale(0.005, 0.1)] * 3
        tables["fix"] = {"sigma": sigma, "mounting": _mounting(dice)}
    for index in range(4 * (kind == "range")):
        turn, far = math.pi * index / 2 + dice.uniform(-0.5, 0.5), radius * dice.uniform(1.5, 2.5)
        anchor = far * math.cos(turn), far * math.sin(turn), radius * (index % 2)
        tables[f"anchor{index}"] = {"sigma": [metres], "anchor": [*map(rounded, anchor)]}
    names = sketch.names
    for name in dice.pick([names[:1], [dice.pick(names)], names[:2]]):
        for label, table in tables.items():
            sketch.equip(name, label, {"kind": kind, "offset": offset, **table})


def _onboard(dice: Dice, sketch: Sketch) -> None:
    """Give half of the teams a further sensor, on one drone or on all."""
    tables: dict[str, Keys] = {
        "height": {"sigma": [dice.scale(0.03, 0.5)], "offset": _offset(dice)},
        "body-velocity": {
            "sigma": [dice.scale(0.03, 0.3)] * 3,
            "mounting": _mounting(dice),
            "offset": _offset(dice),
        },
        "magnetometer": {
            "sigma": [dice.scale(0.5, 5)] * 3,
            "field": [0.0, 20.0, -44.0],
            "mounting": _mounting(dice),
        },
    }
    if dice.chance(0.5):
        kind = sketch.traits["equipment"] = dice.pick(list(tables))
        for name in dice.pick([[dice.pick(sketch.names)], sketch.names]):
            sketch.equip(name, kind, {"kind": kind, **tables[kind]})
