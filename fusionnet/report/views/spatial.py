"""Height and attitude over time, for states that have an attitude."""

import warnings
from collections.abc import Sequence

import numpy as np

from fusionnet.arrays import Array
from fusionnet.report import scales
from fusionnet.report.charts import INK, PALETTE, Axis, Chart, Layer, Line, Panel, joined
from fusionnet.report.runs import Run
from fusionnet.report.views.series import time_axis

_LABELS = ("z (m)", "roll (°)", "pitch (°)", "yaw (°)", "error of tilt (°)", "error of yaw (°)")


def spatial_views(runs: Sequence[Run]) -> list[Panel]:
    """Return the followed agents' height, and their roll, pitch and yaw, beside the truth."""
    runs = [run for run in runs if any(moment.poses for moment in run.trace.moments)]
    if not runs:
        return []
    series = [(run, _series(run)) for run in runs]
    charts = [
        [_chart(run, own, column, len(runs) > 1) for run, own in series]
        for column in range(len(_LABELS))
    ]
    lines = "Each agent's estimate has its colour, and the truth is dotted."
    angles, errors = (
        [chart for row in rows for chart in row] for rows in (charts[1:4], charts[4:])
    )
    turns = f"{lines} The body is turned by roll about x, then pitch about y, then yaw about z."
    panels = [
        Panel("height", "Height", lines, charts[0], "whole"),
        Panel("attitude", "Attitude", turns, angles, "whole", abreast=min(len(runs), 3)),
    ]
    if any(np.isfinite(poses[:, 0, 4]).any() for _, own in series for _, poses in own.values()):
        caption = "How far each agent's up is from the true one, and its error about that axis."
        abreast = min(max(len(runs), 2), 3)
        panels.append(
            Panel("attitude-error", "Error of attitude", caption, errors, "whole", abreast)
        )
    return panels


def _series(run: Run) -> dict[str, tuple[Array, Array]]:
    """Return each agent's times, and its estimated and true values of `_LABELS`, (k, 2, 6)."""
    from scipy.spatial.transform import Rotation

    found = {}
    for agent in run.trace.followed:
        moments = [moment for moment in run.trace.moments if agent in moment.poses]
        if moments:
            poses = np.array([moment.poses[agent] for moment in moments])
            known = np.isfinite(poses[..., 1:]).all(axis=-1)
            errors, both = np.full((len(poses), 2, 2), np.nan), known.all(axis=1)
            if both.any():
                own, true = (Rotation.from_rotvec(poses[both, side, 1:]) for side in (0, 1))
                miss = own * true.inv()
                tilt = np.arccos(miss.as_matrix()[:, 2, 2].clip(-1, 1))
                errors[both, 0] = np.degrees(np.column_stack([tilt, miss.as_rotvec()[:, 2]]))
            with warnings.catch_warnings(action="ignore"):  # of gimbal lock
                angles = Rotation.from_rotvec(poses[known, 1:]).as_euler("xyz", degrees=True)
            poses[known, 1:] = angles
            found[agent] = np.array([moment.time for moment in moments]), np.dstack([poses, errors])
    return found


def _chart(run: Run, series: dict[str, tuple[Array, Array]], column: int, titled: bool) -> Chart:
    def path(times: Array, values: Array) -> list[Array]:
        """An angle that goes round through 180° is drawn in pieces."""
        jumps = np.flatnonzero(np.abs(np.diff(values)) > (180 if column else np.inf)) + 1
        return np.split(np.column_stack([times, values]), jumps)

    layers: list[Layer] = []
    for index, (agent, (times, poses)) in enumerate(series.items()):
        x, y = joined(path(times, poses[:, 0, column]))
        layers.append(Line(x, y, PALETTE[index % len(PALETTE)], agent, width=1.6))
    x, y = joined(piece for t, poses in series.values() for piece in path(t, poses[:, 1, column]))
    if np.isfinite(y).any():
        layers.append(Line(x, y, INK, "truth", width=1.0, dash="dot"))
    values = scales.finite(layer.y for layer in layers)
    span = scales.padded(values.min(), values.max()) if len(values) else (0.0, 1.0)
    return Chart(time_axis([run]), Axis(_LABELS[column], span), layers, run.label * titled)
