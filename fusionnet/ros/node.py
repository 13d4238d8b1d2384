"""`fusionnet ros`: a live agent between ROS 2 topics. docs/ros.md lists what it offers."""

import contextlib
import logging
import math
import re
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import rclpy
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from geometry_msgs.msg import PoseWithCovarianceStamped, TransformStamped
from nav_msgs.msg import Odometry
from rclpy.clock import Clock, ClockType
from rclpy.executors import ExternalShutdownException, SingleThreadedExecutor
from rclpy.qos import DurabilityPolicy, QoSProfile
from rclpy.time import Time

from fusionnet import kernels
from fusionnet.errors import InputError, RunError
from fusionnet.estimate import Estimate
from fusionnet.fleet.live import LiveAgent
from fusionnet.logs.frames import Rigid
from fusionnet.models.parameters import imu_of
from fusionnet.records import Control, Step
from fusionnet.ros import poses
from fusionnet.ros.inputs import TopicInputs
from fusionnet.ros.subscriptions import Subscriptions

try:
    from tf2_msgs.msg import TFMessage
except ImportError:
    TFMessage = None

# Makes the agent, with ROS's clock or with None for the host's.
MakeAgent = Callable[[Callable[[], float] | None], LiveAgent]

# Seconds between looks for new publishers and between diagnostics, and until silence is reported.
_POLL, _DIAGNOSE, _PATIENCE = 0.2, 1.0, 5.0
# /clock, /tf, /tf_static, initialpose and two timers.
_OTHER_CALLBACKS = 6
_PARAMETERS = {"map_frame": "map", "odom_frame": "", "base_link_frame": "", "publish_tf": True}

log = logging.getLogger("fusionnet")


class SimulatedTime:
    """The agent's clock under `use_sim_time`: /clock, but never ahead of inputs that are waiting.

    A bag may be played faster than the node can read it, and none of its inputs is then too late.
    """

    def __init__(self, node: Any) -> None:
        self._clock = node.get_clock()
        self._shown = 0.0

    def __call__(self) -> float:
        return self._shown

    def advance(self, limit: float = math.inf) -> None:
        """Follow /clock, as far as `limit` if it has gone ahead."""
        now = self._clock.now().nanoseconds / 1e9
        self._shown = min(now, max(self._shown, limit))


class AgentNode:
    """Feeds a running `agent` from the topics of `node`, and publishes what it makes of them."""

    def __init__(self, node: Any, agent: LiveAgent, inputs: TopicInputs) -> None:
        self._node, self._agent, self._inputs = node, agent, inputs
        self._team = agent.team
        self._member = agent.team.members[agent.name]
        self._settings = {k: node.declare_parameter(k, v).value for k, v in _PARAMETERS.items()}
        self._publishing = threading.Lock()
        self._published = self._steered = -math.inf
        self._control: dict[str, float] = {}
        self._frames = self._settings["odom_frame"], self._settings["base_link_frame"]
        self._began = time.monotonic()
        self.messages = 0
        self._odometry = node.create_publisher(Odometry, "odometry/filtered", 100)
        self._diagnostics = node.create_publisher(DiagnosticArray, "/diagnostics", 10)
        self._transforms = self._join_tf()
        self._subscriptions = Subscriptions(node, inputs.topics, self._take)
        node.create_subscription(PoseWithCovarianceStamped, "initialpose", self._reset, 10)
        # These go on while a simulation stands still.
        for seconds, work in ((_POLL, self._subscriptions.poll), (_DIAGNOSE, self._diagnose)):
            node.create_timer(seconds, work, clock=Clock(clock_type=ClockType.STEADY_TIME))
        self._subscriptions.poll()

    def publish_step(self, step: Step) -> None:
        """Publish a step's tracks, or its estimate unless controls are setting the pace."""
        for label, track in step.tracks.items():
            self._publish(track, step.time, label)
        paced = abs(step.time - self._steered) <= 2 * self._member.period
        if step.estimate is not None and not paced and self._is_news(step.time):
            self._publish(step.estimate, step.time, self._body)

    @property
    def _body(self) -> str:
        own = self._team.kind.own_state
        return self._frames[1] or ("base_link" if own else "target")

    def _join_tf(self) -> Any:
        """Listen to the static transforms, and return the publisher of map → odom, if any."""
        wanted = self._settings["publish_tf"] and self._team.kind.own_state
        if TFMessage is None:
            if wanted:
                log.warning("tf2_msgs is not installed, so map → odom is not published")
            return None
        latched = QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        self._node.create_subscription(TFMessage, "/tf_static", self._take_static, latched)
        if wanted and all(self._frames):
            self._node.create_subscription(TFMessage, "/tf", self._take_transforms, 100)
        return self._node.create_publisher(TFMessage, "/tf", 100) if wanted else None

    def _take(self, topic: str, message: Any) -> None:
        agent, inputs = self._agent, self._inputs
        self.messages += 1
        if agent.team is not self._team:
            self._team = agent.team
            inputs.set_team(agent.team)
        steered = False
        for item in inputs.take(topic, message, self._node.get_clock().now().nanoseconds / 1e9):
            try:
                if isinstance(item, Control):
                    agent.push_control(item.value, time=item.time)
                    names = getattr(self._member.model, "controls", ())
                    self._control, steered = (
                        dict(zip(names, item.value.tolist(), strict=False)),
                        True,
                    )
                else:
                    stamp, sensor, value, noise, subject = item
                    agent.push_reading(value, sensor, time=stamp, noise=noise, subject=subject)
            except InputError as error:
                agent.warn("inputs malformed", f"a message on {topic} is skipped: {error!s:.200}")
        if not steered:
            return
        stamp, odometry = inputs.steered, isinstance(message, Odometry)
        # Given both frames, the body's pose in odom is taken from /tf instead.
        from_tf = self._settings["odom_frame"] and self._settings["base_link_frame"]
        if odometry and not from_tf:
            self._frames = message.header.frame_id, message.child_frame_id
        if (estimate := self._estimate_at(stamp)) is None:
            return
        self._steered = stamp
        if self._is_news(stamp):
            self._publish(estimate, stamp, self._body)
        if odometry and not from_tf:
            with contextlib.suppress(InputError):
                pose = poses.rigid_of(message.pose.pose.position, message.pose.pose.orientation)
                self._publish_transform(estimate, stamp, pose)

    def _take_static(self, message: Any) -> None:
        for stamped in message.transforms:
            self._inputs.tree.add(stamped, static=True)

    def _take_transforms(self, message: Any) -> None:
        for stamped in message.transforms:
            if (stamped.header.frame_id, stamped.child_frame_id) == self._frames:
                stamp = Time.from_msg(stamped.header.stamp).nanoseconds / 1e9
                if (estimate := self._estimate_at(stamp)) is not None:
                    with contextlib.suppress(InputError):
                        pose = poses.rigid_of(
                            stamped.transform.translation, stamped.transform.rotation
                        )
                        self._publish_transform(estimate, stamp, pose)

    def _estimate_at(self, stamp: float) -> Estimate | None:
        """A stamp that is too old or too far ahead has none. The agent warns of such inputs."""
        now = self._node.get_clock().now().nanoseconds / 1e9
        if stamp <= now + 2 * self._member.period + self._team.fusion.lag:
            with contextlib.suppress(InputError):
                return self._agent.estimate_at(stamp)
        return None

    def _is_news(self, stamp: float) -> bool:
        """Keep the stamps rising, unless the clock itself has gone back."""
        with self._publishing:
            news = not 0 <= self._published - stamp <= self._team.fusion.lag + self._member.period
            self._published = stamp if news else self._published
        return news

    def _reset(self, message: Any) -> None:
        frame, wanted = message.header.frame_id.lstrip("/"), self._settings["map_frame"]
        try:
            if frame not in ("", wanted):
                raise InputError(f"it is in the frame {frame!r:.60}, and must be in {wanted!r}")
            agent = self._agent
            agent.reset(poses.reset_to(message.pose, self._member.prior, agent.components))
        except InputError as error:
            self._agent.warn("inputs malformed", f"an initial pose is ignored: {error!s:.200}")

    def _publish(self, estimate: Estimate, stamp: float, body: str) -> None:
        state = poses.kinematics(
            estimate, self._agent.components, self._control, imu_of(self._member.model)
        )
        message = self._stamped(Odometry(), stamp, body)
        poses.fill(message.pose.pose.position, message.pose.pose.orientation, state.pose)
        linear, angular = message.twist.twist.linear, message.twist.twist.angular
        linear.x, linear.y, linear.z, angular.x, angular.y, angular.z = state.twist.tolist()
        message.pose.covariance = state.pose_covariance.ravel()
        message.twist.covariance = state.twist_covariance.ravel()
        self._odometry.publish(message)

    def _publish_transform(self, estimate: Estimate, stamp: float, in_odom: Rigid) -> None:
        odom, components = self._frames[0], self._agent.components
        if self._transforms is not None and odom not in ("", self._settings["map_frame"]):
            in_map = poses.kinematics(estimate, components, {}).pose
            message = self._stamped(TransformStamped(), stamp, odom)
            correction = poses.map_to_odom(in_map, in_odom, components)
            poses.fill(message.transform.translation, message.transform.rotation, correction)
            self._transforms.publish(TFMessage(transforms=[message]))

    def _stamped(self, message: Any, stamp: float, child: str) -> Any:
        message.header.stamp = Time(nanoseconds=max(round(stamp * 1e9), 0)).to_msg()
        message.header.frame_id, message.child_frame_id = self._settings["map_frame"], child
        return message

    def _diagnose(self) -> None:
        agent = self._agent
        if time.monotonic() - self._began > _PATIENCE:
            for topic in self._subscriptions.missing:
                agent.warn("topics missing", f"nobody publishes on {topic}")
        warnings = agent.warnings
        status = DiagnosticStatus(
            level=DiagnosticStatus.WARN if warnings else DiagnosticStatus.OK,
            name=f"fusionnet: {agent.name}",
            message="; ".join(warnings) or "running",
            hardware_id=agent.name,
            values=[KeyValue(key=k, value=str(v)) for k, v in sorted(agent.counts.items())],
        )
        report = DiagnosticArray(status=[status])
        report.header.stamp = self._node.get_clock().now().to_msg()
        self._diagnostics.publish(report)


def run_node(
    make_agent: MakeAgent, name: str, arguments: Sequence[str], duration: float | None
) -> None:
    """Run until SIGTERM or Ctrl-C, or for `duration` seconds. `arguments` are ROS's own."""
    agent = make_agent(None)
    inputs = TopicInputs(agent.deployment.logs, agent.team, name, lambda *told: agent.warn(*told))
    kernels.warm_up()
    with _node(name, len(agent.team.members) > 1, arguments) as (node, executor):
        for note in inputs.notes or ["no table of [world] has a topic"] * (not inputs.topics):
            log.warning("%s: %s", name, note)
        clock = SimulatedTime(node) if node.get_parameter("use_sim_time").value else None
        if clock is not None:
            agent = make_agent(clock)
            while not clock():
                executor.spin_once(timeout_sec=_POLL)
                clock.advance()
        with agent:
            fed = AgentNode(node, agent, inputs)
            threading.Thread(target=_publish_steps, args=(agent, fed), daemon=True).start()
            end = time.monotonic() + (math.inf if duration is None else duration)
            # In each round the executor serves every topic that has a message, and all else once.
            idle, before, a_round = 0, 0, len(inputs.topics) + _OTHER_CALLBACKS
            while rclpy.ok() and agent.running and time.monotonic() < end:
                executor.spin_once(timeout_sec=0.0 if clock and idle <= a_round else _POLL)
                idle, before = (idle + 1) * (fed.messages == before), fed.messages
                if clock is not None:
                    clock.advance(math.inf if idle > a_round else inputs.reached)


def _publish_steps(agent: LiveAgent, node: AgentNode) -> None:
    try:
        for step in agent:
            node.publish_step(step)
    except Exception as error:
        # The main thread reports a failure of the agent, and a shutdown is none.
        if rclpy.ok() and agent.running and not isinstance(error, RunError):
            raise


@contextlib.contextmanager
def _node(name: str, in_team: bool, arguments: Sequence[str]) -> Iterator[tuple[Any, Any]]:
    """Give the node and its executor, and send the agent's warnings to its logger."""
    try:
        rclpy.init(args=["fusionnet", *arguments])
    except Exception as error:
        raise InputError(f"--ros-args: {error!s:.300}") from None
    namespace = re.sub(r"^(?=\d)", "robot_", re.sub(r"\W+", "_", name, flags=re.ASCII))
    node = rclpy.create_node("fusionnet", namespace=namespace if in_team else None)
    executor, handler = SingleThreadedExecutor(), logging.Handler()
    executor.add_node(node)
    handler.emit = lambda record: node.get_logger().warning(record.getMessage())  # type: ignore[method-assign]
    log.addHandler(handler)
    log.propagate = False
    try:
        yield node, executor
    except (KeyboardInterrupt, ExternalShutdownException):
        pass
    except Exception:
        # A signal shuts ROS down under whatever call is in progress.
        if rclpy.ok():
            raise
    finally:
        log.removeHandler(handler)
        log.propagate = True
        rclpy.try_shutdown()
