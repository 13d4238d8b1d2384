"""One node that is fed a tilted, turning IMU and its poses. Runs inside `harness.in_ros`."""

import json
import sys
import threading
import time

import numpy as np
import rclpy
from geometry_msgs.msg import PoseStamped
from nav_msgs.msg import Odometry
from rclpy.context import Context
from rclpy.executors import SingleThreadedExecutor
from rclpy.time import Time
from scipy.spatial.transform import Rotation
from sensor_msgs.msg import Imu

from fusionnet.cli.app import app

LEAN, RATE = Rotation.from_euler("xyz", [2.0, -1.5, 0]), np.array([0, 0, 1.0])
heard = []


def attitude(stamp):
    return (
        Rotation.from_rotvec(RATE * (Time.from_msg(stamp).nanoseconds / 1e9 % (2 * np.pi))) * LEAN
    )


def feed():
    context = Context()
    context.init(args=[], initialize_logging=False)
    node = rclpy.create_node("feed", context=context, enable_rosout=False)
    executor = SingleThreadedExecutor(context=context)
    executor.add_node(node)
    samples = node.create_publisher(Imu, "/imu", 100)
    poses = node.create_publisher(PoseStamped, "/mocap", 10)
    node.create_subscription(Odometry, "/odometry/filtered", heard.append, 100)
    imu, pose, deadline, sent = Imu(), PoseStamped(), time.monotonic() + 100, 0
    force, rate, turn = imu.linear_acceleration, imu.angular_velocity, pose.pose.orientation
    force.x, force.y, force.z = LEAN.inv().apply([0, 0, 9.80665]).tolist()
    rate.x, rate.y, rate.z = LEAN.inv().apply(RATE).tolist()
    while sent < 250 and time.monotonic() < deadline:
        imu.header.stamp = pose.header.stamp = node.get_clock().now().to_msg()
        samples.publish(imu)
        sent += bool(heard and poses.get_subscription_count())
        if sent % 20 == 1:
            turn.x, turn.y, turn.z, turn.w = attitude(pose.header.stamp).as_quat().tolist()
            poses.publish(pose)
        time.sleep(0.01)
        for _ in range(3):
            executor.spin_once(timeout_sec=0)
    rclpy.try_shutdown()


threading.Thread(target=feed, daemon=True).start()
app(["ros", sys.argv[1], "--id", "a", "--duration", "120"], standalone_mode=False)
last = heard[-1]
turn, rate = last.pose.pose.orientation, last.twist.twist.angular
miss = Rotation.from_quat([turn.x, turn.y, turn.z, turn.w]) * attitude(last.header.stamp).inv()
result = {
    "estimates": len(heard),
    "miss": miss.magnitude(),
    "rate": LEAN.apply([rate.x, rate.y, rate.z]).tolist(),
    "variances": last.pose.covariance[::7].tolist(),
}
print(json.dumps(result))
