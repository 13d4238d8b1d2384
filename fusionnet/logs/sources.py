"""The tables under `[world]` that describe logs: readings, controls, truth and anchors."""

import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from typing import Annotated, Any, ClassVar, Literal, Self, TypeVar

import numpy as np
from pydantic import AfterValidator, BeforeValidator, ConfigDict, Field, model_validator

from fusionnet.arrays import Array
from fusionnet.errors import InputError, suggest
from fusionnet.keys import Table
from fusionnet.logs.cells import Column
from fusionnet.logs.in_memory import completed

Item = TypeVar("Item")
# One item may stand for a list of one.
Some = Annotated[
    list[Item],
    BeforeValidator(lambda given: list(given) if isinstance(given, list | tuple) else [given]),
    Field(min_length=1),
]
Text = Annotated[
    str,
    BeforeValidator(lambda given: str(given) if type(given) in (int, float, bool) else given),
    AfterValidator(lambda text: unicodedata.normalize("NFC", text)),
]
Positive = Annotated[float, Field(gt=0)]

PLACEHOLDER = "{agent}"
_PLACES = ("file", "topic", "variable", "frame", "child_frame")
_KEYS_BY_FORMAT = {
    "a text file": {"delimiter", "encoding", "complete_rows"},
    "an array": {"variable", "transpose"},
    "a bag's topic": {"frame", "child_frame", "definitions"},
}
_RIVALS = (
    ("agent", "agent_column"),
    ("sensor", "sensor_column"),
    ("subject", "subject_column"),
    ("sigma", "covariance"),
    ("time_unit", "time_format"),
    ("transform", "fit"),
)
_NEEDS = {"latitude": "longitude", "longitude": "latitude", "altitude": "latitude"}


class Source(Table):
    """A table, an array or a topic of a bag, and whose it is. docs/data.md describes the keys."""

    # Strict, so that the name "1" and the position 1 stay apart.
    model_config = ConfigDict(strict=True)

    KEY: ClassVar[str]
    TIMED: ClassVar[bool] = True

    file: str
    table: Any = Field(default=None, repr=False)
    topic: str | None = None
    frame: str | None = None
    child_frame: str | None = None
    definitions: str | None = None
    variable: str | None = None
    transpose: bool | None = None
    time: Some[Column] = Field(default=["time"], max_length=2)
    time_unit: Literal["s", "ms", "us", "ns", "days"] | None = None
    time_format: str | None = None
    time_offset: float = 0.0
    delimiter: Annotated[str, Field(min_length=1, max_length=1)] | None = None
    encoding: str | None = None
    complete_rows: bool = False
    where: dict[str, Some[Text]] = Field(default_factory=dict)
    agent: Some[Text] | None = None
    agent_column: Column | None = None
    latitude: Column | None = None
    longitude: Column | None = None
    altitude: Column | None = None
    scale: Some[float] = Field(default=[1.0])
    offset: Some[float] = Field(default=[0.0])

    @classmethod
    def parse(cls, keys: Mapping[str, Any]) -> Self:
        """Return the source. A `table` in memory stands in the place of a file."""
        return super().parse(
            completed(keys, cls.KEY, cls.model_fields) if "table" in keys else keys
        )

    @model_validator(mode="after")
    def _has_keys_that_go_together(self) -> Self:
        given = self.model_fields_set
        for one, other in _RIVALS if self.TIMED else ():
            if one in given and other in given:
                raise InputError(f"{one} and {other} cannot both be given")
        for one, other in _NEEDS.items():
            if one in given and other not in given:
                raise InputError(f"{other} is missing: it goes with {one}")
        if not self.TIMED and (timed := [key for key in given if key.startswith("time")]):
            raise InputError(f"{min(timed)} does not apply: {self.KEY} have no time")
        return self

    def require_keys_for(self, form: str) -> None:
        """Refuse the keys of other formats than this one."""
        for other, keys in _KEYS_BY_FORMAT.items():
            if other != form and (stray := keys & self.model_fields_set):
                raise InputError(f"{min(stray)} is for {other}, not for {form}")

    def refuse(self, keys: Sequence[str], reason: str) -> None:
        """Refuse any of these keys that was given."""
        for key in keys:
            if key in self.model_fields_set:
                raise InputError(f"{key} does not apply: {reason}")

    def calibration(self, size: int) -> tuple[Array, Array]:
        """Return the scale and the offset of each of `size` values."""
        for key, given in (("scale", self.scale), ("offset", self.offset)):
            if len(given) not in (1, size):
                raise InputError(f"{key} has {len(given)} numbers, but there are {size} values")
        return np.resize(self.scale, size), np.resize(self.offset, size)

    def per_agent(self, names: Sequence[str]) -> Iterator[Self]:
        """Yield this source, or one for each agent if `{agent}` is in the name of its place."""
        for name in self.agent or ():
            if name not in names:
                raise InputError(f"agent {name!r} is not in the scenario; {suggest(name, names)}")
        places = {key: getattr(self, key) or "" for key in _PLACES}
        places = {key: text for key, text in places.items() if PLACEHOLDER in text}
        if not places:
            yield self
            return
        for name in self.agent or names:
            own = {key: text.replace(PLACEHOLDER, name) for key, text in places.items()}
            yield self.model_copy(update={**own, "agent": [name]})


class InputSource(Source):
    """Readings or controls. In a wide table, `values` gives columns by agent."""

    values: dict[str, Some[Column]] | Some[Column] | None = None
    every: Positive | None = None


class ControlSource(InputSource):
    """Control inputs, such as odometry. `controls` names those of the model that it gives."""

    KEY = "controls"

    kind: Literal["rates", "increments", "totals", "pose"] = "rates"
    wheel_separation: Positive | None = None
    controls: Some[str] | None = None


class ReadingSource(InputSource):
    """Readings of a sensor, sightings if there is a subject, or detections of many targets."""

    KEY = "readings"

    sensor: Text | None = None
    sensor_column: Column | None = None
    subject: Text | None = None
    subject_column: Column | None = None
    sigma: Some[Column] | None = None
    covariance: bool | Some[Column] = True
    scan_period: Positive | None = None
    quaternion: dict[Literal["w", "x", "y", "z"], Column] | None = None


class FrameChange(Table):
    """The pose of the truth's frame in that of the estimates, in metres and radians."""

    x: float = 0.0
    y: float = 0.0
    z: float = 0.0
    roll: float = 0.0
    pitch: float = 0.0
    yaw: float = 0.0


class TruthSource(Source):
    """True states. `values` gives columns by component, and `quaternion` by w, x, y and z."""

    KEY = "truth"

    values: Annotated[dict[str, Column], Field(min_length=1)] | None = None
    quaternion: dict[Literal["w", "x", "y", "z"], Column] | None = None
    yaw_offset: float = 0.0
    point: Annotated[list[float], Field(min_length=2, max_length=3)] | None = None
    max_gap: Annotated[float, Field(ge=0)] | None = None
    target_column: Column | None = None
    transform: FrameChange | None = None
    fit: Literal["level", "any"] | None = None


class AnchorSource(Source):
    """The places of anchors or landmarks. `values` may give columns by key of the sensor."""

    KEY = "anchors"
    TIMED = False

    values: dict[str, Some[Column]] | Some[Column] | None = None
    sensor: Text | dict[str, Any] = "sensor"
    sensor_column: Column | None = None
