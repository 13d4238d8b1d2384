"""Draws a whole scenario from its number. docs/campaign.md describes the draw."""

from typing import NamedTuple

from benchmarks.campaign.dice import Dice, Keys, rounded
from benchmarks.campaign.drones import drones
from benchmarks.campaign.equipment import vary_equipment
from benchmarks.campaign.localization import localization
from benchmarks.campaign.multi_target import multi_target
from benchmarks.campaign.single_target import single_target
from benchmarks.campaign.sketch import Sketch

PROBLEMS = {single_target: 9, localization: 8, multi_target: 3}
# Drones take the place of this share of the others.
DRONES = 0.08
RULES = {
    "single-target": {"split-ci": 4, "ci": 2, "ledger": 2, "federated": 2},
    "localization": {"split-ci": 5, "ci": 2, "ledger": 3},
    "multi-target": {"split-ci": 2, "ci": 1},
}
SENSOR_FAULTS = ("sensor-bias", "outliers", "stuck", "silence", "clock")
# χ² that 99.9 % and 99.99 % of good readings pass, by the number of values.
_GATES = {1: (10.8, 15.1), 2: (13.8, 18.4), 3: (16.3, 21.1), 6: (22.5, 27.9)}


class Drawn(NamedTuple):
    """A scenario's keys without its seed, and words for what it is."""

    number: int
    keys: Keys
    traits: dict[str, str]

    @property
    def faults(self) -> list[str]:
        """The kinds of its scheduled faults."""
        return [fault["kind"] for fault in self.keys.get("faults", ())]


def draw(number: int) -> Drawn:
    """Return scenario `number`, which is the same on every machine."""
    dice = Dice(f"campaign/{number}")
    problem = dice.weighted(PROBLEMS)
    sketch = (drones if dice.stream("drones").chance(DRONES) else problem)(dice.stream("problem"))
    keys = sketch.keys
    rule = dice.weighted(RULES[keys["problem"]])
    keys["fusion"] = {"rule": rule, "criterion": dice.pick(["det", "det", "trace"])}
    hops = dice.stream("hops")
    if rule == "ledger" and keys["problem"] == "localization" and hops.chance(1 / 3):
        keys["fusion"]["hops"] = hops.whole(1, 2)
        sketch.traits["hops"] = f"hops = {keys['fusion']['hops']}"
    keys["warmup"] = rounded(keys["duration"] / 5)
    vary_equipment(dice.stream("equipment"), sketch)
    _network(dice.stream("network"), sketch)
    _timing(dice.stream("timing"), sketch)
    faults = _network_faults(dice.stream("cuts"), sketch)
    faults += _sensor_faults(dice.stream("faults"), sketch)
    if keys["problem"] != "multi-target":
        lies = any(fault["kind"] in ("sensor-bias", "outliers", "stuck") for fault in faults)
        _filter(dice.stream("filter"), sketch, lies)
    if faults:
        keys["faults"] = faults
    if "agents" in keys:
        keys["agents"] = dict(sorted(keys["agents"].items()))
    traits = {"problem": keys["problem"], "rule": rule, **sketch.traits}
    return Drawn(number, {"format": 1, "name": f"campaign-{number}", **keys}, traits)


def _network(dice: Dice, sketch: Sketch) -> None:
    shapes = {"ring": 3, "line": 3, "complete": 3, "star": 2, "random": 1}
    robots = sketch.keys["problem"] == "localization"
    if robots:
        shapes |= {"star": 0.5, "random": 0.5, "proximity": 1}
    network: Keys = {"topology": dice.weighted(shapes), "agents": len(sketch.names)}
    if network["topology"] == "proximity":
        world = sketch.keys["world"]
        radius = (world.get("spacing") or 2 * world["radius"]) * dice.uniform(1.1, 2.5)
        network["proximity"] = {"radius": rounded(radius)}
    elif network["topology"] == "ring" and not robots and dice.chance(0.15):
        network["directed"] = True
    if dice.chance(0.55):
        period = sketch.keys["period"]
        impairments = {
            "loss": dice.scale(0.02, 0.5),
            "delay": rounded(period * dice.scale(0.1, 3)),
            "jitter": rounded(period * dice.scale(0.1, 3)),
            "duplicate": dice.scale(0.01, 0.2),
        }
        network |= {key: value for key, value in impairments.items() if dice.chance(0.6)}
    sketch.keys["network"] = network


def _timing(dice: Dice, sketch: Sketch) -> None:
    keys, period = sketch.keys, sketch.keys["period"]
    if dice.chance(0.15):
        late = min(2 * period, 0.4)
        delays = {"latency": dice.uniform(0, late), "latency_jitter": dice.uniform(0, late)}
        keys.setdefault("world", {}).update(delays)
    if dice.chance(0.15):
        sketch.agent(dice.pick(sketch.names))["period"] = rounded(period * dice.pick([1.5, 2, 3]))
    if dice.chance(0.15):
        for name in sketch.names[1:]:
            sketch.agent(name)["phase"] = round(period * dice.uniform(0, 1), 3)
    if dice.chance(0.1):
        keys["publish_every"] = dice.pick([2, 3, 5])


def _filter(dice: Dice, sketch: Sketch, lies: bool) -> None:
    """Choose among the filters that the rule takes. Who expects sensors to lie sets a gate."""
    keys, rule = sketch.keys, sketch.keys["fusion"]["rule"]
    kinds = {"kalman": 12, "unscented": 4, "cubature": 2}
    if rule in ("split-ci", "ci"):
        if keys["model"]["kind"] != "inertial":
            kinds["particle"] = 1
        if keys["problem"] == "single-target":
            kinds |= {"imm": 2, "gaussian-sum": 1}
    elif keys["problem"] == "localization":
        kinds = {"kalman": 1}
    keys["filter"] = {"kind": dice.weighted(kinds)}
    sketch.traits["filter"] = keys["filter"]["kind"]
    if dice.chance(0.6) or lies:
        size = max(len(sigma) for own in sketch.sensors.values() for sigma in own.values())
        keys["filter"]["gate"] = dice.pick(_GATES[size])


def _span(dice: Dice, sketch: Sketch, from_start: float = 0.0, for_good: float = 0.0) -> Keys:
    """Return `at` and `until`, with these chances that a fault is there at first, and stays."""
    duration = sketch.keys["duration"]
    at = 0.0 if dice.chance(from_start) else rounded(duration * dice.uniform(0.15, 0.6))
    until = rounded(at + duration * dice.uniform(0.05, 0.35))
    return {"at": at} if dice.chance(for_good) else {"at": at, "until": until}


def _network_faults(dice: Dice, sketch: Sketch) -> list[Keys]:
    faults, names = [], sketch.names
    if len(names) > 1 and dice.chance(0.2):
        length = rounded(sketch.keys["period"] * dice.uniform(2, 10))
        cuts = [
            {"kind": "outage"},
            {"kind": "partition", "groups": [names[: dice.whole(1, len(names) - 1)]]},
            {"kind": "burst", "loss": dice.uniform(0.2, 0.7), "length": length},
        ]
        faults.append(dice.pick(cuts) | _span(dice, sketch, 0.1, 0.1))
    if dice.chance(0.2):
        faults.append({"kind": "crash", "agent": dice.pick(names), **_span(dice, sketch, 0.15)})
    return faults


def _sensor_faults(dice: Dice, sketch: Sketch) -> list[Keys]:
    count = dice.weighted({0: 12, 1: 7, 2: 1})
    return [_sensor_fault(dice, sketch, dice.pick(SENSOR_FAULTS)) for _ in range(count)]


def _sensor_fault(dice: Dice, sketch: Sketch, kind: str) -> Keys:
    agent = dice.pick(list(sketch.sensors))
    sensor = dice.pick(list(sketch.sensors[agent]))
    sigmas, fault = sketch.sensors[agent][sensor], {"kind": kind, "agent": agent}
    if kind == "clock":
        # Poor synchronisation, or a clock that was never set.
        offset = dice.scale(0.02, 2) if dice.chance(0.7) else dice.scale(5, 1e5)
        return fault | {"offset": offset * dice.pick([-1, 1]), **_span(dice, sketch, 0.5, 0.7)}
    if kind == "silence":
        silent = "control" if sketch.steered and dice.chance(0.6) else sensor
        return fault | {"input": silent, **_span(dice, sketch, 0, 0.3)}
    fault["sensor"] = sensor
    if kind == "stuck":
        return fault | _span(dice, sketch, 0, 0.5)
    size = dice.scale(5, 50)
    if kind == "outliers":
        fault |= {"share": dice.scale(0.02, 0.3), "sigma": [rounded(size * s) for s in sigmas]}
        return fault | _span(dice, sketch, 0.6, 0.7)
    wrong = dice.whole(0, len(sigmas) - 1)
    shares = [dice.pick([-1, 1]) * (i == wrong or dice.chance(0.5)) for i in range(len(sigmas))]
    offset = [rounded(size * share * sigma) for share, sigma in zip(shares, sigmas, strict=True)]
    return fault | {"offset": offset, **_span(dice, sketch, 0.15, 0.5)}
