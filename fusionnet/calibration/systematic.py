"""The bias, scale and time offset of each sensor and of each subject's controls.

A filter is linear in its inputs. So what each of these errors would do to the innovations is
found by passing its own trace through the same gains, and their sizes by regression (de Jong,
"The diffuse Kalman filter", Annals of Statistics 19(2), 1991). Truth is one more, precise sensor.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from fusionnet.arrays import Array
from fusionnet.calibration.regression import BlockRegression, Term
from fusionnet.calibration.traces import Device, Error, Traces
from fusionnet.estimation.centralized import Taken
from fusionnet.models.base import controls_of
from fusionnet.models.calibration import Calibration
from fusionnet.records import Reading
from fusionnet.smoothing.batch import BatchProblem
from fusionnet.smoothing.inputs import TeamInputs
from fusionnet.smoothing.system import Gains, LinearSystem
from fusionnet.state import space_of

# Beyond so many like devices, none is tried for values of its own.
_MOST_APART = 40
_FEWEST_VALUES = 20
# Innovations count in full up to this many standard deviations (Huber).
_FULL_WEIGHT = 2.5
# An error that keeps less than this share of its square in the innovations passes for motion.
_VISIBLE = 0.05
# The smallest errors of a sensor that are worth a key, in standard deviations of its noise: for
# like sensors together, for one of them against truth, and for one of them with no truth.
_LEAST_COMMON, _LEAST_OWN, _LEAST_OWN_UNSEEN = 0.1, 0.3, 1.0
# Of two errors that look alike, the simpler is believed.
_PREFERENCE = {"bias": 1.0, "scale": 0.5, "time_offset": 0.25}


class SystematicErrors:
    """The errors found so far, on top of the calibrations that the team has declared.

    `groups` lists the like sensors, the busiest first. `hidden` are the errors that leave no
    trace in the readings.
    """

    def __init__(self, team: TeamInputs, groups: Sequence[Sequence[Device]], truth: bool) -> None:
        self.found: dict[Error, float] = {}
        self.hidden: list[Error] = []
        self._team, self._truth = team, truth
        members, steered = team.team.members, defaultdict(list)
        for agent in team.leaders:
            if controls_of(members[agent].model):
                steered[tuple(getattr(members[agent].model, "controls", ()))].append((agent, None))
        self._groups: list[Sequence[Device]] = [*groups, *steered.values()]
        # With no truth only differences of offsets show, so the first group keeps its clock.
        self._clock = None if truth else groups[0]

    def calibration(self, device: Device) -> Calibration:
        """Return a device's whole calibration: the declared one, and what has been found."""
        (agent, label), team = device, self._team
        member = team.team.members[agent]
        noise = None if label is None else member.sensors[label].noise
        size = controls_of(member.model) if noise is None else len(noise)
        old = member.calibrations.get(label) or Calibration.parse({}, "", size, noise)
        fitted = device if label else (team.leaders[team.subject_of[agent]], None)
        added = {kind: np.zeros(max(size, 1)) for kind in _PREFERENCE}
        for error, amount in self.found.items():
            if fitted in error.devices:
                added[error.kind][error.value] += amount
        return replace(
            old,
            bias=old.bias + old.scale * added["bias"],
            scale=old.scale * (1 + added["scale"]),
            time_offset=old.time_offset + added["time_offset"].item(0),
        )

    def removed_from(self, inputs: Sequence[Taken]) -> list[Taken]:
        """Return raw inputs under the calibrations so far."""
        devices = [(a, item.sensor if isinstance(item, Reading) else None) for a, item in inputs]
        known = {device: self.calibration(device) for device in {*devices}}
        return [
            (d[0], known[d].applied(item)) for d, (_, item) in zip(devices, inputs, strict=True)
        ]

    def refit(
        self, batch: BatchProblem, trajectory: Array, system: LinearSystem, gains: Gains
    ) -> tuple[Array, float]:
        """Fit anew. Return the step to the smoothed trajectory, and the χ² of the change."""
        traces = Traces(self._team, batch, trajectory, system, gains)
        used = np.isfinite(gains.spreads)
        root = np.sqrt(gains.spreads[used])
        errors: list[Error] = []
        terms: list[Term] = []
        columns, self.hidden = [], []
        for alike in self._candidates(traces):
            first, raw = len(errors), []
            for error in alike:
                effects = self._effects(traces, error)
                responses = [gains.forward(*effect)[0][used] / root for effect in effects]
                errors.append(error)
                columns.append((responses[0], responses[-1]))
                raw.append(None if (values := effects[0][0]) is None else values[used] / root)
            terms += self._terms(alike, first, [pair[0] for pair in columns[first:]], raw)
        if not terms:
            self.found = {}
            return gains.smoothed(), 0.0
        designs, innovations = np.transpose(columns, (1, 2, 0)), gains.forward()[0][used] / root
        before = np.array([self.found.get(error, 0.0) for error in errors])
        typical = max(1.0, 1.48 * float(np.median(abs(innovations))))
        weights = 1 / np.sqrt((abs(innovations) / (_FULL_WEIGHT * typical)).clip(1))
        responses_ = (innovations + designs @ before) * weights
        after = BlockRegression(designs * weights[:, None], responses_).select(terms)
        # No step of the search may turn a scale over.
        scales = [error.kind == "scale" for error in errors]
        after[scales] = np.maximum(after[scales], (before[scales] - 1) / 2)
        totals = np.zeros(len(used)), np.zeros_like(system.drift)
        for error, change in zip(errors, (after - before).tolist(), strict=True):
            for total, part in zip(totals, self._effects(traces, error)[0], strict=True):
                total -= 0.0 if part is None else change * part
        self.found = {e: amount for e, amount in zip(errors, after.tolist(), strict=True) if amount}
        moved = float(np.square(designs[0] @ (after - before)).sum())
        return gains.smoothed() + gains.smoothed(*totals), moved

    def _effects(self, traces: Traces, error: Error) -> list[tuple[Array | None, Array | None]]:
        """Return what one more unit of the error may add to the corrected rows, or to the drift."""
        stretch = 1 + self.found.get(error._replace(kind="scale"), 0.0)
        if error.kind == "time_offset":
            stretch = 1.0
        if error.devices[0][1] is None:
            return [(None, drift / stretch) for drift in traces.of_controls(error)]
        return [(traces.of_sensors(error) / stretch, None)]

    def _candidates(self, traces: Traces) -> Iterator[list[Error]]:
        """Yield each error that like devices may share, split into those that may differ."""
        for group in self._groups:
            agent, label = group[0]
            member = self._team.team.members[agent]
            angles = () if label is None else member.sensors[label].angles
            counts = {device: traces.count(device) for device in group}
            if sum(counts.values()) < _FEWEST_VALUES:
                continue
            apart = [d for d in group if counts[d] >= _FEWEST_VALUES and len(group) <= _MOST_APART]
            rest = tuple(device for device in group if device not in apart)
            units = [*((device,) for device in apart), *([rest] if rest else [])]
            for value in range(len(self.calibration(group[0]).bias)):
                # What is added to a rotation vector is no rotation.
                if any(0 <= value - first < 3 for first in space_of(angles).rotations):
                    continue
                yield [Error(unit, "bias", value) for unit in units]
                if value not in angles:
                    yield [Error(unit, "scale", value) for unit in units]
            yield [Error(unit, "time_offset") for unit in units]

    def _terms(
        self, alike: list[Error], first: int, columns: list[Array], raw: list[Array | None]
    ) -> Iterator[Term]:
        """Yield the common term of like errors and the own terms, if they can be seen."""
        everyone = tuple(range(len(alike)))
        own = [(i,) for i in everyone if len(alike) > 1 and len(alike[i].devices) == 1]
        fixed = alike[0].kind == "time_offset" and alike[0].devices[0] in (self._clock or ())
        for places in own if fixed else (everyone, *own):
            apart = places is not everyone
            seen = np.square(np.sum([columns[i] for i in places], axis=0)).sum()
            least = 0.0
            if traces := [trace for i in places if (trace := raw[i]) is not None]:
                trace = np.sum(traces, axis=0)
                if seen <= _VISIBLE * np.square(trace).sum():
                    devices = tuple(device for error in alike for device in error.devices)
                    self.hidden += [] if apart else [alike[0]._replace(devices=devices)]
                    continue
                own_least = _LEAST_OWN if self._truth else _LEAST_OWN_UNSEEN
                size = np.sqrt(np.square(trace[trace != 0]).mean())
                least = (own_least if apart else _LEAST_COMMON) / size
            if seen > 1e-12:
                preference = _PREFERENCE[alike[0].kind]
                yield Term(tuple(first + i for i in places), apart, least, preference)
