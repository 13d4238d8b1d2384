"""Turns symptoms into findings: the sentence, and the scenario keys that answer them."""

import math
from collections.abc import Collection, Mapping, Sequence
from functools import cache
from statistics import NormalDist
from typing import Any

import numpy as np

from fusionnet.arrays import Array
from fusionnet.filters.gate import gate_of
from fusionnet.models.parameters import unaugmented
from fusionnet.monitor.diagnosis.silences import Gap
from fusionnet.monitor.diagnosis.symptoms import Symptom
from fusionnet.monitor.findings import Finding, agent_key, sensor_key
from fusionnet.monitor.information import is_linear
from fusionnet.team import Member, Team

# An agent and the name of one of its sensors.
Source = tuple[str, str]

_NEUTRAL = {"bias": 0.0, "scale": 1.0, "noise_scale": 1.0, "time_offset": 0.0}
_GATE_PASSES = 0.9999


def sensor_finding(team: Team, symptoms: Sequence[Symptom]) -> Finding:
    """Return the finding for symptoms of one kind in the same sensors, the worst first."""
    worst, sources = symptoms[0], sources_of(symptoms[0])
    figures, (agent, sensor, subject) = worst.figures, _subject(team, sources)
    if len(worst.channels[0].sensor.noise) > 1 and worst.kind in ("bias", "scale", "stuck"):
        subject += f", in value {worst.channels[0].place + 1},"
    seen = "against the truth" if worst.true else "against the other readings and the motion model"
    keys: dict[str, Any] = {}
    if "level" in figures:
        what, keys = _episode(team, symptoms)
    elif worst.kind in ("bias", "scale"):
        errors = [f"{100 * abs(figures['scale']):.2g} % too {_size(figures['scale'])}"]
        errors = errors * bool(figures["scale"]) + [f"off by {figures['bias']:+.3g}"] * bool(
            figures["bias"]
        )
        what, keys = f"are {' and '.join(errors)} {seen}", _offsets(team, symptoms)
    elif worst.kind == "lag":
        offset = float(
            np.average([s.figures["offset"] for s in symptoms], weights=[s.size for s in symptoms])
        )
        what = f"are stamped {abs(offset):.2g} s too {'late' if offset < 0 else 'early'} {seen}"
        keys = _time_offset(team, sources, offset)
    elif worst.kind == "noise":
        what = f"are {figures['factor']:.2g} times as noisy as declared"
        if figures["correlated"]:
            what = (
                "have errors that last from one to the next, and so count for as much as white "
                f"noise of {figures['factor']:.2g} times what is declared"
            )
        factors = {s.channels[0].place: s.figures["factor"] for s in symptoms}
        keys = _calibration(team, sources, noise_scale=factors)
    elif worst.kind == "outliers":
        what = (
            f"have {100 * figures['share']:.2g} % outliers, of up to {figures['largest']:,.0f} "
            f"standard deviations, which {'are used' if figures['passed'] > 0.5 else 'are gated'}"
        )
        keys = _gate(team, figures["variance"])
        if not keys and figures["passed"] > 0.5:
            factors = {s.channels[0].place: math.sqrt(1 + s.size) for s in symptoms}
            keys = _calibration(team, sources, noise_scale=factors)
    elif worst.kind == "gate":
        what = f"meet a gate so narrow that it rejects {figures['share']:.0%} of them"
        keys = _gate(team, loosen=True)
    else:
        what = f"kept one value {_during(team, worst)} while the state moved, as if it were stuck"
    return Finding(worst.kind, agent, sensor, f"The readings of {subject} {what}.", keys)


def process_noise_finding(
    team: Team, agents: Collection[str], factor: float, sure: bool
) -> Finding:
    """Return the finding for agents whose model has too little process noise by this `factor`."""
    keys = {}
    scales = {
        name: getattr(unaugmented(team.members[name].model), "noise_scale", 1.0) for name in agents
    }
    common = len(agents) == len(team.members) and set(scales.values()) == {1.0}
    for name, scale in scales.items():
        member = team.members[name]
        # The modes of an IMM have models of their own, and no factor makes some noise of none.
        noisy = member.model.noise(member.prior.mean, member.period).any()
        if noisy and not hasattr(member.make_filter(), "modes"):
            keys[agent_key(None if common else name, "model.noise_scale")] = _rounded(
                scale * factor**2
            )
    sentence = (
        f"The motion model of {_agents(team, agents)} has too little process noise, by a factor "
        f"of about {factor:.2g} in standard deviation: the state strays from its predictions."
    )
    if not sure:
        sentence += " A slow error that the sensors share would look the same."
    if not is_linear(team):
        sentence += " It may also be a filter that has lost its way, as after a vague prior."
    return Finding("process-noise", _only(agents), None, sentence, keys)


def prior_finding(team: Team, agents: Collection[str], factor: float) -> Finding:
    """Return the finding for agents whose prior is `factor` standard deviations off."""
    keys = {
        agent_key(name, "prior.sigma"): _rounded(factor * _sigmas(team.members[name]))
        for name in agents
    }
    if len(agents) == len(team.members) and len({str(sigma) for sigma in keys.values()}) == 1:
        keys = {"prior.sigma": keys.popitem()[1]}
    sentence = (
        f"The prior of {_agents(team, agents)} is {factor:,.0f} standard deviations from the true "
        "state at the start."
    )
    return Finding("prior", _only(agents), None, sentence, keys)


def silence_finding(team: Team, silences: Sequence[Sequence[Gap]], stuck: bool = False) -> Finding:
    """Return the finding for sources that fell silent together, the longest silence first.

    If they were `stuck`, it is their agents who left the repeats out.
    """
    gap, agents = silences[0][0], list(dict.fromkeys(gaps[0].agent for gaps in silences))
    when = f"for {gap.seconds:.1f} s from {max(gap.since - team.start, 0):.1f} s on"
    if (count := len(silences[0])) > 1:
        when += f", the longest of {'at least ' * (count > 7)}{count} such gaps"
    if gap.sensor is not None:
        agent, sensor, subject = _subject(team, [(g[0].agent, g[0].sensor or "") for g in silences])
        if stuck:
            sentence = f"The readings of {subject} kept one value {when}, and were left out."
            return Finding("stuck", agent, sensor, sentence)
        sentence = f"No new reading came from {subject} {when}: it was silent, or stuck."
        return Finding("silence", agent, sensor, sentence)
    sentence = (
        f"No control came to {_agents(team, agents)} {when}, so estimates widened by all that "
        "fusion.top_speed allows."
    )
    return Finding("silence", _only(agents), "control", sentence)


def clock_finding(team: Team, offsets: Mapping[str, float]) -> Finding:
    """Return the finding for agents whose clocks have been so many seconds ahead."""
    worst = max(offsets.values(), key=abs)
    sentence = (
        f"The clock of {_agents(team, offsets)} has been up to {abs(worst):,.2f} s "
        f"{'ahead' if worst > 0 else 'behind'}: synchronise the hosts, as chrony does."
    )
    return Finding("clock", _only(offsets), None, sentence)


def _time_offset(team: Team, sources: Sequence[Source], offset: float) -> dict[str, Any]:
    """Return the keys that add `offset` seconds to the stamps of these sensors."""
    keys = _calibration(team, sources, time_offset={0: offset})
    # A reading that is dated back is late by as much.
    needed = max(member.period for member in team.members.values()) - min(keys.values())
    return keys | ({"fusion.lag": _rounded(1.2 * needed)} if needed > team.fusion.lag else {})


def sources_of(symptom: Symptom) -> list[Source]:
    """Return the sensors that have a symptom."""
    return [channel[:2] for channel in symptom.channels]


def _sigmas(member: Member) -> Array:
    """Return the prior's standard deviations as a scenario gives them, without parameters."""
    size = len(unaugmented(member.model).components)
    return np.sqrt(member.prior.covariance.diagonal()[:size])


def _episode(team: Team, symptoms: Sequence[Symptom]) -> tuple[str, dict[str, Any]]:
    """No key holds for a part of a run: correct the bias that prevails, or else gate it out."""
    figures = symptoms[0].figures
    what = f"are off by {figures['level'] + figures['bias']:+.3g} {_during(team, symptoms[0])}"
    if figures["part"] > 0.6 or (figures["gated"] > 0.5 and figures["part"] > 0.5):
        return what, _offsets(team, symptoms)
    if figures["gated"] > 0.5:
        return f"{what}, and the gate keeps them out", {}
    if figures["sigmas"] > 6 and (keys := _gate(team)):
        return what, keys
    return what, _offsets(team, symptoms, figures["part"])


def _offsets(team: Team, symptoms: Sequence[Symptom], part: float = 1.0) -> dict[str, Any]:
    places = {symptom.channels[0].place: symptom.figures for symptom in symptoms}
    bias = {place: f["bias"] + part * f.get("level", 0.0) for place, f in places.items()}
    scale = {place: 1 + f["scale"] for place, f in places.items() if f["scale"]}
    bias = {place: value for place, value in bias.items() if value}
    return _calibration(team, sources_of(symptoms[0]), bias=bias, scale=scale)


def _calibration(
    team: Team, sources: Sequence[Source], **changes: dict[int, float]
) -> dict[str, Any]:
    """Return the keys that make these changes, by value, on top of the sensors' calibration."""
    keys, affected = {}, set(sources)

    @cache
    def is_common(label: str, key: str) -> bool:
        """Return whether all agents are affected, and none has a value that would prevail."""
        return all(
            (name, label) in affected
            and np.all(getattr(member.calibrations.get(label), key, _NEUTRAL[key]) == _NEUTRAL[key])
            for name, member in team.members.items()
        )

    for agent, label in sources:
        member = team.members[agent]
        present, size = member.calibrations.get(label), len(member.sensors[label].noise)
        for key, values in changes.items():
            change = np.full(1 if key == "time_offset" else size, _NEUTRAL[key])
            change[list(values)] = list(values.values())
            old = getattr(present, key, _NEUTRAL[key])
            if key == "bias":
                change *= getattr(present, "scale", 1.0)
            if values:
                table = sensor_key(None if is_common(label, key) else agent, label)
                new = old * change if _NEUTRAL[key] else old + change
                keys[f"{table}.calibration.{key}"] = _rounded(new, 4 if key == "scale" else 3)
    return keys


def has_narrow_gate(team: Team) -> bool:
    """Return whether the centralized filter's gate is under half of a usual one."""
    return gate_of(next(iter(team.members.values())).make_filter()) < _usual_gate(team) / 2


def _usual_gate(team: Team) -> float:
    """Return the quantile of χ² that nearly all sound readings pass (Wilson and Hilferty)."""
    size = max(len(s.noise) for member in team.members.values() for s in member.sensors.values())
    spread = 2 / (9 * size)
    return size * (1 - spread + NormalDist().inv_cdf(_GATE_PASSES) * math.sqrt(spread)) ** 3


def _gate(team: Team, variance: float = 1.0, loosen: bool = False) -> dict[str, Any]:
    """Return the keys of the usual gate, for the agents whose own is much wider, or narrower."""
    gate = round(_usual_gate(team) * variance)
    filters = {name: member.make_filter() for name, member in team.members.items()}
    gates = {name: gate_of(local) for name, local in filters.items() if hasattr(local, "gate")}
    # Every agent may come to use the readings, as under the ledger.
    wanted = [name for name, old in gates.items() if (old < gate if loosen else old > 1.5 * gate)]
    if len(wanted) == len(filters) and len(set(gates.values())) == 1:
        return {"filter.gate": gate}
    return {agent_key(name, "filter.gate"): gate for name in wanted}


def _subject(team: Team, sources: Sequence[Source]) -> tuple[str | None, str | None, str]:
    """Return the one agent and the one sensor, where there is one, and the words for them all."""
    agents = list(dict.fromkeys(agent for agent, _ in sources))
    labels = list(dict.fromkeys(label for _, label in sources))
    names = f"sensor{'s' * (len(labels) > 1)} {_listed(labels)}"
    names = "the sensor" if labels == ["sensor"] else names
    return _only(agents), _only(labels), f"{names} of {_agents(team, agents)}"


def _agents(team: Team, agents: Collection[str]) -> str:
    if len(agents) == len(team.members) > 1:
        return "every agent"
    return f"agent{'s' * (len(agents) > 1)} {_listed(list(agents))}"


def _listed(names: Sequence[str]) -> str:
    if len(names) > 4:
        names = [*names[:3], f"{len(names) - 3:,} more"]
    return " and ".join(filter(None, (", ".join(names[:-1]), names[-1])))


def _only(names: Collection[str]) -> str | None:
    return next(iter(names)) if len(names) == 1 else None


def _during(team: Team, symptom: Symptom) -> str:
    since, until = (symptom.figures[key] - team.start for key in ("since", "until"))
    return f"from {since:.1f} s " + ("on" if until == math.inf else f"to {until:.1f} s")


def _size(error: float) -> str:
    return "large" if error > 0 else "small"


def _rounded(values: Any, digits: int = 3) -> Any:
    """Return a number, or a list of several, with the digits that are worth typing."""
    numbers = [float(f"{value:.{digits}g}") for value in np.ravel(values)]
    return numbers if len(numbers) > 1 else numbers[0]
