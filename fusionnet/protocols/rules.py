"""The rules that `--rule` names, what each guarantees, and where each applies."""

import inspect
from collections.abc import Callable, Mapping
from functools import lru_cache, partial
from typing import NamedTuple

from fusionnet.errors import InputError, suggest
from fusionnet.estimation.context import Context
from fusionnet.protocols.base import FusionProtocol
from fusionnet.protocols.custom import CheckedProtocolMaker, checked_formula
from fusionnet.protocols.split_ci import SplitCI
from fusionnet.registry import import_named, unwrapped
from fusionnet.team import Problem, Team

ProtocolMaker = Callable[[Context], FusionProtocol]


class Rule(NamedTuple):
    """A built-in rule. `protocols` has `module:Name` within this package, by problem.

    `single_round` says why `fusion.rounds` does not apply, if it does not. Some rules need
    `extra_rounds` beyond those.
    """

    summary: str
    guarantee: str
    protocols: Mapping[Problem, str]
    why_not_elsewhere: str = ""
    single_round: str = ""
    extra_rounds: int = 0


def _everywhere(single_target: str, robots: str, tracks: str) -> Mapping[Problem, str]:
    return {
        "single-target": single_target,
        "localization": f"localization.pairwise:{robots}",
        "multi-target": f"tracks.exchange:{tracks}",
    }


_SAFE = "consistent on any network"
_ONE_STATE = "it combines estimates of one common state"

RULES: Mapping[str, Rule] = {
    "split-ci": Rule(
        "Split CIF under the three bookkeeping rules",
        _SAFE,
        _everywhere("split_ci:SplitCI", "PairwiseSplitCI", "TrackSplitCI"),
    ),
    "ci": Rule(
        "covariance intersection", _SAFE, _everywhere("exchange:ci", "PairwiseCI", "TrackCI")
    ),
    "ledger": Rule(
        "shares recent readings by id, and older knowledge by CI",
        f"{_SAFE}; optimal when its window is long enough",
        {"single-target": "ledger:Ledger", "localization": "localization.ledger:JointLedger"},
        "using another's reading needs to know which target it came from",
        "it acknowledges and resends by the period; fusion.eager gives it two hops in one",
    ),
    "information-matrix": Rule(
        "subtracts what the two ends of a link have in common, on a spanning tree",
        "exact for two agents and on a full-rate star; approximate on other trees; "
        "overconfident on cycles",
        {"single-target": "information_matrix:InformationMatrix"},
        "both ends of a link must estimate one and the same state",
        "it acknowledges and resends by the period",
    ),
    "federated": Rule(
        "local filters on shares of the prior and process noise, and a master",
        f"{_SAFE}; equal to the centralized filter with reset at full rate",
        {"single-target": "federated:Federated"},
        "its shares divide the prior and process noise of one common state",
        "its reports and resets go by the period",
    ),
    "inverse-ci": Rule(
        "inverse covariance intersection",
        "consistent only when the correlation is common information",
        {"single-target": "exchange:inverse_ci"},
        "it assumes common information about one common state",
    ),
    "hybrid-consensus": Rule(
        "averages priors and new readings apart, and multiplies the readings by a gain",
        f"{_SAFE} with the safe gain; none with the gain 'agents'",
        {"single-target": "consensus.rules:HybridConsensus"},
        _ONE_STATE,
    ),
    "consensus-information": Rule(
        "averages the posteriors' information",
        _SAFE,
        {"single-target": "consensus.rules:ConsensusOnInformation"},
        _ONE_STATE,
    ),
    "consensus-measurements": Rule(
        "averages the new readings, and multiplies them by the number of agents",
        "none: overconfident until the rounds have reached consensus",
        {"single-target": "consensus.rules:ConsensusOnMeasurements"},
        _ONE_STATE,
    ),
    "kalman-consensus": Rule(
        "adds the neighbours' readings, and moves towards their predictions",
        "none: its covariance leaves the consensus term out",
        {"single-target": "consensus.rules:KalmanConsensus"},
        _ONE_STATE,
        "it is defined for one exchange",
    ),
    "diffusion": Rule(
        "adds the neighbours' readings, then averages the means",
        "none: its covariance leaves the averaging out",
        {"single-target": "consensus.rules:Diffusion"},
        _ONE_STATE,
        extra_rounds=1,
    ),
    "largest-ellipsoid": Rule(
        "keeps the more certain estimate on each common axis",
        "none: exact only if the errors on different axes are independent",
        {"single-target": "exchange:largest_ellipsoid"},
        _ONE_STATE,
    ),
    "luft": Rule(
        "pairs of robots keep their cross-covariance in factors",
        "exact for two robots whose messages are on time; none for more",
        {"localization": "localization.luft:Luft"},
        "it keeps the correlation between robots that sight each other",
        extra_rounds=1,
    ),
    "local": Rule(
        "no exchange, as a baseline",
        "consistent",
        _everywhere("exchange:Local", "local", "LocalTracker"),
    ),
    "naive": Rule(
        "treats all estimates as independent",
        "none: shows circular reasoning",
        _everywhere("exchange:naive", "PairwiseNaive", "NaiveTrackFusion"),
    ),
    "split-ci-unguarded": Rule(
        "the Split CIF formula pair by pair, with no bookkeeping",
        "none: shows why the bookkeeping is needed",
        {"single-target": "exchange:unguarded_split_ci"},
        "it shows what the process noise of one common target does; use naive",
    ),
}


SAFE_RULES = ("split-ci", "ci", "ledger", "federated", "hybrid-consensus", "consensus-information")
# The rules that take a neighbour's estimate for no more than a bound on its error.
ROUNDING_RULES = ("split-ci", "ci", "consensus-information")
# The rules under which an agent can have components that its messages do not carry.
PRIVATE_STATE_RULES = ("split-ci", "ci", "naive", "local")


def is_proved(team: Team) -> bool:
    """Return whether the team's rule, as it is set, is known to count nothing twice."""
    settings = team.fusion
    whole = settings.rule != "split-ci" or set(settings.bookkeeping) == {1, 2, 3}
    amplified = settings.rule == "hybrid-consensus" and settings.gain != "safe"
    return settings.rule in SAFE_RULES and whole and not amplified


def rounds_of(team: Team) -> int:
    """Return how many exchanges there are in a period."""
    rule = RULES.get(team.fusion.rule)
    return team.fusion.rounds + (rule.extra_rounds if rule else 0)


def is_screened(team: Team, name: str) -> bool:
    """Return whether an agent sets aside neighbours whose estimates are wildly off.

    Under a rule that may be overconfident, disagreement is what the monitor has to see. With
    fewer than two neighbours there is nobody to settle a disagreement.
    """
    fusion = team.fusion
    promised = is_proved(team) or (fusion.rule == "information-matrix" and fusion.spanning_tree)
    comparable = promised and team.kind.shared_state
    return fusion.screening and comparable and len(team.graph.pred[name]) > 1


def rules_for(problem: Problem) -> list[str]:
    """Return the built-in rules that apply to a kind of problem."""
    return [name for name, rule in RULES.items() if problem in rule.protocols]


@lru_cache(maxsize=64)
def _built_in(name: str, problem: Problem) -> ProtocolMaker:
    if name not in RULES:
        raise InputError(f"there is no rule {name!r}; {suggest(name, RULES)}")
    rule = RULES[name]
    if problem not in rule.protocols:
        raise InputError(
            f"{name!r} does not apply to a {problem} problem: {rule.why_not_elsewhere}. "
            f"Choose from {', '.join(rules_for(problem))}"
        )
    maker: ProtocolMaker = import_named(f"fusionnet.protocols.{rule.protocols[problem]}")
    return maker


def find_protocol(team: Team) -> ProtocolMaker:
    """Return what builds the team's rule in an agent.

    A user's rule is a protocol class, or a function `rule(own, *received) -> Estimate`, which
    then runs under the bookkeeping of `split-ci`. Either gets `fusion.options` as keywords.
    """
    name = team.fusion.rule
    if ":" not in name:
        return _built_in(name, team.problem)
    found = import_named(name)
    options = unwrapped(dict(team.fusion.options))
    if inspect.isclass(found.func if isinstance(found, partial) else found):
        return CheckedProtocolMaker(name, found, options)
    if not callable(found):
        raise InputError(f"{name} must be a function or a protocol class")
    if not team.kind.shared_state:
        raise InputError(f"in a {team.problem} problem, {name} must be a protocol class")
    return partial(SplitCI, formula=checked_formula(name, found, options))


def _refuse_sparing(team: Team) -> None:
    settings = team.fusion
    for key in ("threshold", "bits"):
        if getattr(settings, key) and not team.kind.shared_state:
            raise InputError(f"fusion.{key} applies only to a single target")
    if settings.bits and settings.rule in RULES and settings.rule not in ROUNDING_RULES:
        raise InputError(
            f"fusion.bits: {settings.rule} cannot cover the rounding of what it sends. "
            f"Choose from {', '.join(ROUNDING_RULES)}, or send less by fusion.threshold"
        )


def _refuse_private_parameters(team: Team) -> None:
    for name, member in team.members.items():
        if member.parameters and team.fusion.rule not in PRIVATE_STATE_RULES:
            sharing = ", or set shared = true on it" if team.kind.shared_state else ""
            raise InputError(
                f"fusion.rule: {team.fusion.rule} needs the same components in every agent, but "
                f"{name} estimates {member.parameters[0].name} privately. "
                f"Choose from {', '.join(PRIVATE_STATE_RULES)}{sharing}"
            )


def review(team: Team) -> list[str]:
    """Raise `InputError` if the team's rule is unsound for it; return what the user should know."""
    try:
        maker = find_protocol(team)
    except InputError as error:
        raise InputError(f"fusion.rule: {error}") from error
    _refuse_private_parameters(team)
    _refuse_sparing(team)
    rule = RULES.get(team.fusion.rule)
    if team.fusion.rounds > 1 and rule and rule.single_round:
        raise InputError(f"fusion.rounds must be 1 for {team.fusion.rule}: {rule.single_round}")
    return list(maker.review(team)) if hasattr(maker, "review") else []
