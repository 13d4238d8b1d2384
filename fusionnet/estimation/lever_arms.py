"""Takes out of a velocity reading what the body's turning adds at the sensor's place."""

from fusionnet.estimation.controls import ControlHistory
from fusionnet.filters.arguments import checked_reading
from fusionnet.limits import TIME_TOLERANCE
from fusionnet.models.base import Sensor
from fusionnet.models.parameters import unaugmented
from fusionnet.records import Reading


def without_turning(reading: Reading, sensor: Sensor, samples: ControlHistory) -> Reading:
    """Return the reading of a sensor that `needs_rate`, given the sample that led up to it.

    One with the reading's own stamp is of the time after it, and may not have come yet.
    """
    stamp, sample, until = samples.at(reading.time - 2 * TIME_TOLERANCE)
    interval = stamp - samples.at(stamp - 2 * TIME_TOLERANCE).time if sample is not None else 0.0
    known = sample if until >= reading.time - TIME_TOLERANCE else None
    value, noise = checked_reading(reading.value, sensor, reading.noise)
    value, noise = unaugmented(sensor).without_turning(value, known, interval, noise)
    return reading._replace(value=value, noise=noise)
