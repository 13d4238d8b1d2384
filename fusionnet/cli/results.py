"""Summaries on the terminal."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

from rich.table import Table
from rich.text import Text

from fusionnet.cli.terminal import console, figure, say, table, verdict_text

if TYPE_CHECKING:
    from fusionnet.monitor import AgentAssessment, Assessment
    from fusionnet.runtime.summary import Summary

_AGENTS_SHOWN = 16
_KEYS_SHOWN = 8
_LEGEND = (
    "Errors are RMS of position{}. ANEES is the squared error over what was claimed: "
    "1 is calibrated, less is cautious, much more is overconfident."
)


def agent_table(found: Assessment, most: int = _AGENTS_SHOWN) -> Table:
    """Return the figures of each agent, or of the `most` confident, and of the swarm."""
    from fusionnet.report.views.graph import worst_first

    names = list(found.agents) if len(found.agents) <= most else worst_first(found.agents)[:most]
    shown: list[tuple[str, AgentAssessment | Assessment]] = [(n, found.agents[n]) for n in names]
    rows = [
        (name, judged.rmse, judged.claimed_rmse, judged.anees, verdict_text(judged.verdict))
        for name, judged in [*shown, ("all agents", found)]
    ]
    return table(("agent", "true error", "claimed error", "ANEES", "verdict"), rows)


def status_words(found: Assessment) -> str:
    """Return the findings so far, to end a plain line with."""
    errors = f"true error {figure(found.rmse)}, " * (found.rmse is not None)
    return f"{errors}claimed {figure(found.claimed_rmse)}, {found.verdict}"


def show_run(summary: Summary) -> None:
    """Print each agent's figures, the swarm's, and the verdict."""
    say(_heading(summary, f" under {summary.rule}"))
    say()
    console().print(agent_table(summary))
    say()
    if (hidden := len(summary.agents) - _AGENTS_SHOWN) > 0:
        say(f"These are the {_AGENTS_SHOWN} most confident agents; {hidden:,} more are not shown.")
    for line in (_legend(summary), _reference(summary), *_traffic(summary)):
        if line:
            say(line)
    say()
    say(verdict_line(summary))
    for text in finding_lines(summary):
        console().print(text, soft_wrap=text.plain.startswith(" "))


def verdict_line(found: Assessment) -> Text:
    """Return the verdict in its colour, and the reason for it."""
    reason = found.sentence.removeprefix("Undecided: ")
    joint = ". " if reason == found.sentence else ": "
    return Text.assemble(verdict_text(found.verdict), joint, reason)


def finding_lines(found: Assessment) -> list[Text]:
    """Return a heading and each finding, with the options to try on a line of their own."""
    lines = [Text("\nFindings, the worst first:", "bold")] * bool(found.findings)
    for number, finding in enumerate(found.findings, 1):
        lines.append(Text.assemble((f"{number}. {finding.kind}: ", "yellow"), finding.sentence))
        if len(finding.set) > _KEYS_SHOWN:
            lines.append(
                Text(f"   Try the {len(finding.set):,} keys that summary.json has for it.")
            )
        elif finding.set:
            lines.append(Text(f"   Try {finding.options}"))
    return lines


def show_comparison(summaries: Mapping[str, Summary]) -> None:
    """Print one row a rule, and why any rule was not found consistent."""
    from fusionnet.problems import kind_of

    first = next(iter(summaries.values()))
    say(_heading(first, ""))
    say()
    many = "gospa" in kind_of(first).scores
    heads = (
        "rule",
        *["GOSPA"] * many,
        "true error",
        "claimed error",
        "ANEES",
        "kB sent",
        "verdict",
    )
    rows = [
        (
            rule,
            *[summary.gospa] * many,
            summary.rmse,
            summary.claimed_rmse,
            summary.anees,
            round(summary.messages["bytes"] / 1000),
            verdict_text(summary.verdict),
        )
        for rule, summary in summaries.items()
    ]
    console().print(table(heads, rows))
    say()
    say(_legend(first))
    if first.centralized_rmse is not None:
        say(_reference(first))
    for rule, summary in summaries.items():
        if summary.verdict != "consistent":
            say()
            say(Text.assemble((f"{rule}: ", "bold"), summary.sentence))


def _heading(summary: Summary, rule: str) -> Text:
    from fusionnet.scenario.conditions import in_words

    processes = len(set(summary.pids.values()))
    how = f"{processes} processes over {summary.transport}"
    how = "the simulator" if summary.transport == "sim" else how
    facts = f"{len(summary.agents):,} agents in {how}, {summary.duration:g} s, seed {summary.seed}"
    heading = Text(f"{summary.scenario}{rule}: {facts}", "bold")
    return Text.assemble(heading, f"\nConditions: {in_words(summary.conditions)}.")


def _legend(summary: Summary) -> str:
    return _LEGEND.format(", in metres" * (summary.unit == "m"))


def _reference(summary: Summary) -> str:
    if summary.gospa is not None:
        return (
            f"GOSPA is {figure(summary.gospa)}, against {figure(summary.local_gospa)} with no "
            f"exchange; there were {summary.identity_switches:,} identity switches."
        )
    if summary.centralized_rmse is None:
        return ""
    error = f"{figure(summary.centralized_rmse)} {summary.unit or ''}".strip()
    return f"A centralized filter with every reading has a true error of {error}."


def _traffic(summary: Summary) -> list[str]:
    messages = summary.messages
    lines = [
        f"Messages: {messages['sent']:,} sent ({messages['bytes'] / 1000:,.0f} kB), "
        f"{messages['fused']:,} fused, {messages['rejected']:,} rejected. "
        f"Steps: {summary.agent_steps:,}, of which {summary.late_steps:,} late."
    ]
    if summary.counts:
        counts = "; ".join(f"{event} {count:,}" for event, count in summary.counts.items())
        lines.append(f"Counted: {counts}.")
    return lines
