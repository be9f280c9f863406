"""The period as it stands today: the plan in force, with its account by the newest tables."""

from dataclasses import asdict

from leverwise.components.job import Snapshot
from leverwise.planning.pacing import account_today
from leverwise.planning.result import Summary


def as_of_today(summary: Summary, snapshot: Snapshot) -> Summary:
    """A plan's summary, whose `pacing` follows the tables although the plan may be older."""
    account = account_today(snapshot.inputs, summary)
    return summary | {"pacing": asdict(account)} if account else summary


def is_over(summary: Summary) -> bool:
    """Whether the plan's fixed period has no week left."""
    return bool(summary.get("pacing")) and not summary["pacing"]["weeks_left"]
