from dataclasses import replace

import numpy as np
import pytest

import fusionnet
from fusionnet.agent import Agent
from fusionnet.errors import InputError
from fusionnet.protocols.localization.brief import spelled_out
from fusionnet.scenario import load_scenario
from fusionnet.scenario.setup import Setup
from tests.protocols.localization.formation import Bench, control, sighting


def test_a_sighting_of_others_reaches_a_third_robot():
    bench = Bench(rule="ledger", agents=3, topology="line")
    before = bench.run(4, a1=[sighting(0.1, "a2", [-20.0, 0.0])])["a2"]
    after = bench.run(4, a0=[sighting(0.5, "a1", [-17.0, 0.0])])["a2"]
    assert before.mean == pytest.approx([-40, 0])
    assert after.mean[0] > -39.5


@pytest.mark.parametrize("eager", [False, True])
def test_eager_news_goes_two_hops_a_step(eager):
    bench = Bench(rule="ledger", agents=4, topology="line", set={"fusion.eager": eager})
    found = bench.run(2, a3=[sighting(0.1, "a0", [63.0, 0.0])])
    assert (found["a0"].mean[0] > 1) == eager


def test_odometry_that_was_never_heard_is_not_taken_for_standing_still():
    bench = Bench(rule="ledger", agents=2, set={"fusion.window": 0.2, "fusion.lag": 0.0})
    bench.lose = lambda message: True
    bench.run(10, a1=[control(0.0, 5, 0)])
    bench.run(10, a1=[control(1.0, 0, 0)])
    bench.lose = lambda message: False
    found = bench.run(6, a0=[sighting(2.1, "a1", [-15.0, 0.0])])
    assert found["a0"].mean == pytest.approx([0, 0], abs=0.01)
    assert found["a1"].mean == pytest.approx([-15, 0], abs=0.01)
    # Intersecting two anchors that each know one robot costs at most a factor of two.
    assert found["a0"].covariance[1, 1] < 2 * 4.1


def test_a_robot_that_joins_later_does_not_trust_the_starting_places_of_others():
    bench = Bench(rule="ledger", agents=2)
    bench.lose = lambda message: True
    bench.run(30, a1=[control(0.0, 10, 0)])
    team = bench.setup.team
    members = {name: replace(m, prior=m.prior.at(3.0)) for name, m in team.members.items()}
    bench.agents["a0"] = Agent("a0", replace(team, members=members, start=3.0), restarted=True)
    bench.lose = lambda message: False
    found = bench.run(2, a0=[sighting(3.2, "a1", [12.0, 0.0])])
    assert found["a0"].mean == pytest.approx([0, 0], abs=1e-3)


@pytest.mark.parametrize("wrong", [np.zeros(3), np.array([1e200, 0.0])])
def test_a_control_of_the_wrong_size_or_an_absurd_one_is_refused(wrong):
    bench = Bench(rule="ledger", agents=2)
    bench.lose = lambda message: True
    bench.run()
    message = bench.sent[0]
    (leg,) = message.body["items"]
    body = message.body | {"items": [[*leg[:4], wrong, leg[5]]]}
    bench.agents["a1"].receive(message._replace(body=body))
    assert bench.agents["a1"].counts == {"rejected: malformed body": 1}


def test_in_the_convoy_it_is_close_to_the_centralized_filter():
    summary = fusionnet.run("convoy", rule="ledger", transport="sim", agents=3, duration=10)
    assert summary.verdict == "consistent"
    assert summary.rmse <= 1.1 * summary.centralized_rmse


@pytest.mark.parametrize(
    ("options", "message"),
    [({"agents": 90}, "270 components"), ({"set": {"filter.kind": "unscented"}}, "filter.kind")],
)
def test_teams_that_it_cannot_run_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        Setup(load_scenario("convoy", rule="ledger", **options))


def test_anchors_go_only_to_a_neighbour_that_has_missed_something():
    bench = Bench(rule="ledger", agents=2, set={"fusion.window": 0.3, "fusion.lag": 0.0})

    def anchors(steps, **inputs):
        bench.sent.clear()
        bench.run(steps, **inputs)
        return sum("anchor" in message.body for message in bench.sent)

    assert anchors(6) == 2
    bench.lose = lambda message: message.sender == "a0"
    anchors(6, a0=[sighting(0.7, "a1", [-18.0, 0.0])])
    bench.lose = lambda message: False
    assert anchors(2) >= 2
    anchors(10)
    assert anchors(5) == 0
    assert bench.estimates["a1"].mean[0] > -19.7


def test_a_neighbour_that_sends_no_digest_gets_every_anchor():
    bench = Bench(rule="ledger", agents=2)
    own, other = bench.agents.values()
    for time in (0.1, 0.2, 0.3, 0.4):
        (sent,), (heard,) = own.publish(time), other.publish(time)
        own.receive(heard._replace(body={k: v for k, v in heard.body.items() if k != "digest"}))
        own.fuse(time), other.fuse(time)
        assert "anchor" in sent.body
    assert not own.counts


def test_entries_are_relayed_only_while_the_direct_link_is_silent():
    bench = Bench(rule="ledger", agents=3, topology="complete")

    def relayed(steps, **inputs):
        bench.sent.clear()
        bench.run(steps, **inputs)
        sent = (
            (message, item[0])
            for message in map(spelled_out, bench.sent)
            for item in message.body["items"]
        )
        paths = {(origin, message.sender, message.recipient) for message, origin in sent}
        return {path for path in paths if len(set(path)) == 3}

    relayed(3)
    assert not relayed(3)
    bench.lose = lambda message: (message.sender, message.recipient) == ("a0", "a2")
    assert relayed(5, a0=[sighting(0.7, "a2", [-37.0, 0.0])]) == {("a0", "a1", "a2")}
    assert bench.estimates["a2"].mean[0] > -39.5


def test_fast_odometry_goes_as_one_control_a_step_and_leads_to_the_same_place():
    speeds = np.random.default_rng(0).normal([5, 0.1], [0.5, 0.02], (100, 2))
    controls = [control(k / 100, *each) for k, each in enumerate(speeds)]
    benches = [Bench("convoy", rule=rule, agents=2) for rule in ("ledger", "local")]
    ledger, exact = (bench.run(10, a0=controls)["a0"] for bench in benches)
    assert ledger.mean == pytest.approx(exact.mean, abs=2e-3)
    assert max(len(spelled_out(message).body["items"]) for message in benches[0].sent) <= 2
