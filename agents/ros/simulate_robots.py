"""Stands for the robots of three_robots.toml: publishes /clock and their sensors, and scores them.

python simulate_robots.py [--seconds 60] [--speed 1] [--robots r1 r2 r3] [--real-time]
"""

import argparse
import json
import math
import time

import numpy as np
import pymap3d
import rclpy
from geometry_msgs.msg import TransformStamped
from nav_msgs.msg import Odometry
from rclpy.executors import SingleThreadedExecutor
from rclpy.qos import qos_profile_sensor_data
from rclpy.time import Time
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import NavSatFix

ORIGIN = 47.0, 8.0, 400.0
STARTS = {"r1": [0.0, 0.0, 0.0], "r2": [0.0, 4.0, 0.0], "r3": [0.0, -4.0, 0.0]}
TICK, PATIENCE = 0.05, 2.0


def driven(pose, speed, turn_rate):
    """Return the pose after one tick on an arc."""
    turn = turn_rate * TICK
    chord, course = speed * TICK * np.sinc(turn / math.tau), pose[2] + turn / 2
    return pose + np.array([chord * math.cos(course), chord * math.sin(course), turn])


class Robot:
    def __init__(self, node, name, noise):
        self.name, self.noise = name, noise
        self.pose = noise.normal(STARTS[name], [0.3, 0.3, 0.05])
        self.in_odom = np.zeros(3)
        self.truth, self.errors, self.nees, self.answered = {}, [], [], -math.inf
        self.odom = node.create_publisher(Odometry, f"/{name}/odom", 100)
        self.camera = node.create_publisher(TransformStamped, f"/{name}/sightings", 100)
        self.publishers = [self.odom, self.camera]
        if name == "r1":
            self.gps = node.create_publisher(NavSatFix, "/r1/fix", qos_profile_sensor_data)
            self.publishers.append(self.gps)
        node.create_subscription(Odometry, f"/{name}/odometry/filtered", self.score, 1000)

    def drive(self, stamp, turn_rate):
        measured = self.noise.normal([1.0, turn_rate], np.array([0.02, 0.01]) / math.sqrt(TICK))
        message = Odometry(child_frame_id=f"{self.name}/base_link")
        message.header.stamp, message.header.frame_id = stamp.to_msg(), f"{self.name}/odom"
        place, turn = message.pose.pose.position, message.pose.pose.orientation
        place.x, place.y, heading = self.in_odom.tolist()
        turn.z, turn.w = math.sin(heading / 2), math.cos(heading / 2)
        message.twist.twist.linear.x, message.twist.twist.angular.z = measured.tolist()
        self.odom.publish(message)
        self.truth[round(stamp.nanoseconds, -5)] = self.pose
        self.pose, self.in_odom = driven(self.pose, 1.0, turn_rate), driven(self.in_odom, *measured)

    def sight(self, stamp, other):
        (east, north), heading = other.pose[:2] - self.pose[:2], self.pose[2]
        cos, sin = math.cos(heading), math.sin(heading)
        message = TransformStamped(child_frame_id=other.name)
        message.header.stamp, seen = stamp.to_msg(), message.transform.translation
        exact = cos * east + sin * north, cos * north - sin * east
        seen.x, seen.y = self.noise.normal(exact, 0.1).tolist()
        self.camera.publish(message)

    def fix(self, stamp):
        place = pymap3d.enu2geodetic(*self.noise.normal(self.pose[:2], 0.5), 0.0, *ORIGIN)
        message = NavSatFix(position_covariance=np.diag([0.25, 0.25, 1.0]).ravel())
        message.header.stamp, message.position_covariance_type = stamp.to_msg(), 2
        message.status.status = 0
        message.latitude, message.longitude, message.altitude = map(float, place)
        self.gps.publish(message)

    def score(self, message):
        stamp, pose = Time.from_msg(message.header.stamp).nanoseconds, message.pose.pose
        self.answered = stamp / 1e9
        if (true := self.truth.pop(round(stamp, -5), None)) is not None:
            heading = 2 * math.atan2(pose.orientation.z, pose.orientation.w)
            error = np.array([pose.position.x, pose.position.y, heading]) - true
            error[2] = math.remainder(error[2], math.tau)
            claimed = message.pose.covariance.reshape(6, 6)[np.ix_([0, 1, 5], [0, 1, 5])]
            self.errors.append((error[:2] @ error[:2], claimed[0, 0] + claimed[1, 1]))
            self.nees.append(error @ np.linalg.solve(claimed, error) / 3)

    def result(self):
        """Return the scores of the second half of the run."""
        half = len(self.nees) // 2
        rmse, claimed = np.sqrt(np.mean(self.errors[half:], axis=0))
        anees = np.mean(self.nees[half:])
        return {"estimates": len(self.nees), "rmse": rmse, "claimed_rmse": claimed, "anees": anees}


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("--seconds", type=float, default=60.0)
    parser.add_argument("--speed", type=float, default=1.0)
    parser.add_argument("--robots", nargs="+", default=list(STARTS), choices=STARTS)
    parser.add_argument("--real-time", action="store_true", help="use the wall clock, not /clock")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    rclpy.init()
    node, executor = rclpy.create_node("robots"), SingleThreadedExecutor()
    executor.add_node(node)
    noise, clock = np.random.default_rng(options.seed), node.create_publisher(Clock, "/clock", 10)
    robots = [Robot(node, name, noise) for name in options.robots]

    def show(now):
        if not options.real_time:
            clock.publish(Clock(clock=Time(nanoseconds=round(now * 1e9)).to_msg()))

    start = 1000.0
    while not all(each.get_subscription_count() for robot in robots for each in robot.publishers):
        show(start)
        executor.spin_once(timeout_sec=0.1)
    start, began = time.time() if options.real_time else start, time.monotonic()
    for tick in range(round(options.seconds / TICK)):
        now, due = start + tick * TICK, began + tick * TICK / options.speed
        # As a simulator does, it slows down for agents that a busy machine holds back.
        behind = now - 0.5 if tick > 20 and not options.real_time else -math.inf
        # Answers are lost while ROS is still making a connection, so it does not wait for ever.
        patience = time.monotonic() + PATIENCE
        while time.monotonic() < due or (
            any(robot.answered < behind for robot in robots) and time.monotonic() < patience
        ):
            executor.spin_once(timeout_sec=0.002)
        show(now)
        stamp = Time(nanoseconds=round(now * 1e9))
        for robot in robots if tick % 4 == 1 else ():
            for other in (other for other in robots if other is not robot):
                robot.sight(stamp, other)
            if robot.name == "r1":
                robot.fix(stamp)
        for robot in robots:
            robot.drive(stamp, 0.2 * math.sin(0.3 * tick * TICK))
    speed = options.seconds / (time.monotonic() - began)
    print(json.dumps({"speed": speed, "robots": {robot.name: robot.result() for robot in robots}}))


if __name__ == "__main__":
    main()
