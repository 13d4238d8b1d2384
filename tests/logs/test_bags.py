import csv
import math
import sys

import numpy as np
import pytest
import tomli_w
from numpy.testing import assert_allclose
from rosbags import rosbag1, rosbag2
from rosbags.interfaces import Nodetype
from rosbags.typesys import Stores, get_typestore

from fusionnet.errors import InputError
from fusionnet.logs.geometry import LocalFrame, euler_angles
from tests.logs.scenes import RANGING, ROBOTS, TRACKING, inputs, rows, scenario, world_of

EPOCH = 1_700_000_000
ODOMETRY = "nav_msgs/msg/Odometry"
POSE = "geometry_msgs/msg/PoseStamped"
NOISY_POSE = "geometry_msgs/msg/PoseWithCovarianceStamped"
FIX = "sensor_msgs/msg/NavSatFix"


def build(store, kind, values, prefix=""):
    """Return a message with the dotted `values`, and zeros elsewhere."""
    fields = {}
    for name, (node, detail) in store.fielddefs[kind][1]:
        key = prefix + name
        if node == Nodetype.NAME:
            fields[name] = build(store, detail, values, key + ".")
        elif node == Nodetype.ARRAY:
            fields[name] = np.array(values.get(key, np.zeros(detail[1])), dtype=float).ravel()
        else:
            fields[name] = values.get(key, "" if detail[0] == "string" else 0)
    return store.types[kind](**fields)


def write_bag(folder, messages, form="mcap"):
    """Write (topic, type, seconds since EPOCH, values), and return the name of the bag."""
    store = get_typestore(Stores.ROS1_NOETIC if form == "ros1" else Stores.ROS2_JAZZY)
    serialize = store.serialize_ros1 if form == "ros1" else store.serialize_cdr
    plugin = rosbag2.StoragePlugin.SQLITE3 if form == "sqlite" else rosbag2.StoragePlugin.MCAP
    ros1 = form == "ros1"
    path = folder / ("run.bag" if ros1 else "run")
    connections = {}
    with (
        rosbag1.Writer(path)
        if ros1
        else rosbag2.Writer(path, version=9, storage_plugin=plugin) as bag
    ):
        for topic, kind, time, values in messages:
            if topic not in connections:
                connections[topic] = bag.add_connection(topic, kind, typestore=store)
            stamp = EPOCH * 10**9 + round(time * 1e9)
            header = {"header.stamp.sec": stamp // 10**9, "header.stamp.nanosec": stamp % 10**9}
            data = serialize(build(store, kind, header | values), kind)
            bag.write(connections[topic], stamp + 30_000_000, data)
    return str(next(path.glob("*.mcap"))) if form == "mcap" else path.name


def pose(prefix, x, y, yaw=0.0):
    turn = {"orientation.w": math.cos(yaw / 2), "orientation.z": math.sin(yaw / 2)}
    return {prefix + key: v for key, v in ({"position.x": x, "position.y": y} | turn).items()}


def noisy(x, y, block):
    covariance = np.zeros((6, 6))
    covariance[:2, :2] = block
    return pose("pose.pose.", x, y) | {"pose.covariance": covariance}


def estimates(command, folder, name, keys):
    (folder / f"{name}.toml").write_text(tomli_w.dumps(keys))
    summary = command("run", f"{name}.toml", "--transport", "sim", "--out", name, "--json").json
    assert command("export", name, "--format", "csv", "--out", f"{name}-csv").status == 0
    with (folder / f"{name}-csv" / "estimates.csv").open() as file:
        table = [[row[0], *row[2:]] for row in csv.reader(file)][1:]
    return summary, np.array(table, dtype=float)


@pytest.mark.parametrize("form", ["ros1", "sqlite", "mcap"])
def test_a_bag_gives_the_estimates_of_the_same_data_in_csv(command, tmp_path, form):
    random = np.random.default_rng(0)
    messages, fixes, truth = [], ["time,id,x,y,xx,xy,yx,yy"], ["time,x,y"]
    for time in np.arange(0, 3, 0.125).tolist():
        stamp = EPOCH * 10**9 + round(time * 1e9)
        messages.append(("/mocap", POSE, time, pose("pose.", time, -time)))
        truth.append(f"{stamp},{time},{-time}")
        for name in "ab":
            x, y = (random.normal([time, -time], 0.2)).tolist()
            block = [0.04 + time / 100, 0.01, 0.01, 0.05]
            messages.append(
                (f"/{name}/pose", NOISY_POSE, time, noisy(x, y, np.reshape(block, (2, 2))))
            )
            fixes.append(",".join(map(str, [stamp, name, x, y, *block])))
    (tmp_path / "fixes.csv").write_text("\n".join(fixes))
    (tmp_path / "truth.csv").write_text("\n".join(truth))
    bag = write_bag(tmp_path, messages, form)
    from_bag = scenario(
        tmp_path,
        readings={"file": bag, "topic": "/{agent}/pose", "values": ["x", "y"]},
        truth={"file": bag, "topic": "/mocap"},
    )
    columns = {"agent_column": "id", "values": ["x", "y"], "covariance": [5, 6, 7, 8]}
    from_csv = scenario(
        tmp_path, readings={"file": "fixes.csv", **columns}, truth={"file": "truth.csv"}
    )
    summary, table = estimates(command, tmp_path, "bagged", from_bag)
    expected_summary, expected = estimates(command, tmp_path, "tabled", from_csv)
    assert len(table) == 56
    assert_allclose(table, expected, rtol=0, atol=1e-4)
    assert summary["rmse"] == pytest.approx(expected_summary["rmse"], rel=1e-4)
    assert summary["rmse"] < 0.25


def test_zero_unused_and_broken_covariances(tmp_path):
    blocks = [np.zeros((2, 2)), np.diag([-1, 0]), np.diag([4, sys.float_info.max]), np.diag([0, 9])]
    blocks += [[[1, 5], [5, 1]], np.diag([1.797e308, math.inf])]
    bag = write_bag(tmp_path, [("/p", NOISY_POSE, k, noisy(1, 2, b)) for k, b in enumerate(blocks)])
    source = {"file": bag, "topic": "p", "agent": "a", "values": ["x", "y"]}
    world = world_of(tmp_path, readings=source)
    zero, unknown, unused, partly = inputs(world, "a")
    assert (zero.noise, unknown.noise) == (None, None)
    assert_allclose(unused.value, [1, math.nan])
    assert_allclose([unused.noise, partly.noise], [np.diag([4, 0.36]), np.diag([0.25, 9])])
    assert "skipped 1 of 6 messages (number 5): the noise is not" in world.notes[0]
    assert "(number 6): its variance marks every value as unused" in world.notes[1]
    ignoring = world_of(tmp_path, readings=source | {"covariance": False})
    assert [reading.noise for reading in inputs(ignoring, "a")] == [None] * 6


@pytest.mark.parametrize(
    ("kind", "prefix"), [(ODOMETRY, "twist.twist."), ("geometry_msgs/msg/TwistStamped", "twist.")]
)
def test_twists_are_controls_and_poses_are_truth(tmp_path, kind, prefix):
    messages = [
        ("/a/odom", kind, t, {f"{prefix}linear.x": 2, f"{prefix}angular.z": t}) for t in (0, 1)
    ]
    messages += [("/a/truth", ODOMETRY, t, pose("pose.pose.", t, 5, 3 + t)) for t in (0, 1)]
    source = {"file": write_bag(tmp_path, messages), "agent": "a"}
    world = world_of(
        tmp_path,
        ROBOTS,
        controls=source | {"topic": "/a/odom"},
        truth=source | {"topic": "/a/truth"},
    )
    assert rows(world, "a") == [[EPOCH, 2, 0], [EPOCH + 1, 2, 1]]
    assert_allclose(world.play([]).truth(EPOCH + 0.5)["a"], [0.5, 5, 3.5 - 2 * math.pi])


def test_ranges_out_of_bounds_are_skipped_and_an_unset_stamp_is_replaced(tmp_path):
    given = [
        {"range": 2.5, "variance": 0.25},
        {"range": 9.5},
        {"range": 3.5, "header.stamp.sec": 0},
    ]
    messages = [
        ("/r", "sensor_msgs/msg/Range", t, v | {"max_range": 8}) for t, v in enumerate(given)
    ]
    source = {"file": write_bag(tmp_path, messages), "topic": "/r", "agent": "a"}
    world = world_of(tmp_path, RANGING, readings=source)
    assert_allclose(rows(world, "a"), [[EPOCH, 2.5], [EPOCH + 2.03, 3.5]], rtol=0, atol=1e-6)
    assert inputs(world, "a")[0].noise.tolist() == [[0.25]]
    assert "(number 2): the range is not between" in world.notes[0]
    assert "(number 3): the header has no stamp" in world.notes[1]


def test_fixes_of_all_agents_share_one_local_frame(tmp_path):
    stated = {"position_covariance": np.diag([1, 2, 3]), "position_covariance_type": 2}
    messages = [
        ("/a", FIX, 0, {"status.status": -1}),
        ("/a", FIX, 1, {"latitude": 0.0, "longitude": 10.0} | stated),
        ("/b", FIX, 2, {"latitude": 0.001, "longitude": 10.001, "altitude": math.nan}),
    ]
    source = {"file": write_bag(tmp_path, messages), "topic": "/{agent}", "values": ["x", "y"]}
    world = world_of(tmp_path, readings=source)
    (first,), (second,) = inputs(world, "a"), inputs(world, "b")
    # At the equator, a degree is 111,319.5 m of longitude and 110,574.3 m of latitude.
    assert_allclose([first.value, second.value], [[0, 0], [111.3195, 110.5743]], atol=1e-3)
    assert (first.noise.tolist(), second.noise) == ([[1, 0], [0, 2]], None)
    assert "no fix" in world.notes[0]
    assert "origin = [0.0, 10.0, 0.0]" in world.notes[1]


def test_the_local_frame_spans_the_date_line():
    east, north, up = LocalFrame((0.0, 179.999, 40.0)).place(0.0, -179.999, 50.0)
    assert_allclose([east, north, up], [222.641, 0, 9.996], atol=1e-3)


def test_a_quaternion_of_any_length_gives_its_angles():
    cos, sin = math.cos(0.2), math.sin(0.2)
    quaternions = 3 * np.array([[cos, sin, 0, 0], [cos, 0, sin, 0], [-cos, 0, 0, -sin], [0] * 4])
    assert_allclose(euler_angles(quaternions), [*0.4 * np.eye(3), [math.nan] * 3], atol=1e-9)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"topic": "/poses"}, "no topic '/poses'; did you mean '/pose'"),
        ({"topic": "/imu"}, "sensor_msgs/Imu has no value 'x'; choose from acceleration.x"),
        ({"topic": None}, "topic is missing"),
        ({"values": ["x", "vx"]}, "no value 'vx'; did you mean 'x'"),
        ({"file": "cut.bag"}, "cut.bag cannot be read as a ROS bag"),
        ({"file": "absent.bag"}, "does not exist"),
    ],
)
def test_bad_bags_and_topics_are_refused(tmp_path, change, message):
    bag = write_bag(
        tmp_path, [("/pose", POSE, 0, {}), ("/imu", "sensor_msgs/msg/Imu", 0, {})], "ros1"
    )
    (tmp_path / "cut.bag").write_bytes((tmp_path / bag).read_bytes()[:5000])
    source = {"file": bag, "topic": "/pose", "agent": "a", "values": ["x", "y"]}
    with pytest.raises(InputError, match=message):
        world_of(tmp_path, TRACKING, readings=source | change)


def test_without_rosbags_the_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "rosbags", None)
    with pytest.raises(InputError, match="the extra ros"):
        world_of(tmp_path, readings={"file": "run.bag", "topic": "/r", "agent": "a"})
