"""Tell people, through Apprise, what has happened and what to do about it.

Alerts are worked out from the state, and each is sent once to each address. So one that could not
be sent goes out at the next look. The record of a sending is an empty file, which even a full disk
can usually take. Nothing here ever raises: a failure comes back as a warning.
"""

import hashlib
import os
import re
import shlex
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Literal

from leverwise.components import pod
from leverwise.components.job import Project
from leverwise.components.store import Store, started
from leverwise.config import Config, load_config
from leverwise.errors import LeverwiseError, explain, with_config, without_secrets
from leverwise.planning.result import Summary
from leverwise.report import timetable, words
from leverwise.runtime import storage
from leverwise.runtime.layout import Own
from leverwise.tables.periods import Calendar

ADDRESSES = pod.NOTIFY[1]
GRACE_DAYS = 3  # after a period, before its data are overdue


@dataclass(frozen=True)
class Alert:
    """One message, and the `event` by which it is known to have been sent already."""

    event: tuple[object, ...]  # what makes it this alert and no other
    kind: Literal["info", "success", "warning", "failure"]
    title: str
    lines: list[str]
    findings: tuple[str, ...] = ("",)  # it is sent if any of these is new for its event


def announce(project: Project, monitored: Summary | None = None, news: str = "") -> list[str]:
    """Send whatever the state calls for. Returns warnings.

    Args:
        project: Whose state it is.
        monitored: The figures of a monitoring run, if one has just ended.
        news: Why the trigger has started no run, if it has not.
    """

    def due(config: Config | None) -> Iterator[Alert]:
        newest = Store(project.home, config.name).newest() if config else None
        if config and newest:
            if not newest.get("rejected"):
                yield _of_plan(project, newest)
            yield from _overdue(project, config, newest, news)
        for figures in filter(None, [newest and newest.get("monitor"), monitored]):
            yield from _of_monitoring(project, figures)

    return _deliver(project, due)


def failed(project: Project, error: BaseException, run: str | None = None) -> list[str]:
    """Send one alert for all failures on the same inputs. A `run` on a cluster has its own."""

    def due(config: Config | None) -> Iterator[Alert]:
        reason = without_secrets(explain(error))
        inputs = reason.partition("\n")[0]
        newest = None
        with suppress(Exception):  # these may be the very things that have failed
            newest = config and Store(project.home, config.name).newest()
            inputs = project.fingerprint(config).run if config else inputs
        event = (run,) if run else (inputs, newest and newest.get("run"))
        remedy = "`watch` tries a few times. If the cause lasts, mend it and run `leverwise run`."
        lines = [with_config(line, project.config) for line in (reason, remedy)]
        yield Alert(("failed", *event), "failure", "a run has failed", lines)
        if config and newest:
            yield from _overdue(project, config, newest, "")

    return _deliver(project, due)


def try_addresses() -> str:
    """For the doctor. It sends nothing."""
    from apprise import Apprise

    addresses = _addresses()
    for number, address in enumerate(addresses, start=1):
        if not Apprise().add(address):
            raise LeverwiseError(
                f"Address {number} of {ADDRESSES} is not a URL that Apprise knows."
            )
    return f"Apprise knows each of the {len(addresses)} addresses."


def _of_plan(project: Project, summary: Summary) -> Alert:
    plan = f"the plan for {words.period(summary)}"
    lines = [words.status(summary), words.decision(summary), *words.lead(summary)]
    lines += [words.within(summary), timetable.pace(summary), timetable.goal(summary)]
    lines += [check["advice"] for check in summary["checks"] if not check["passed"]]
    event = ("plan", summary["run"], bool(summary.get("pending")))
    if summary.get("pending"):
        lines += _how_to_decide(project, summary)
        return Alert(event, "warning", f"{plan} waits for approval", lines)
    lines.append(f"Act on {project.out}/plan.csv. Its report is {project.out}/report.html.")
    if summary["status"] == "held":
        return Alert(event, "warning", f"{plan} is held", lines)
    kind: Literal["success", "info"] = "success" if summary["status"] == "promoted" else "info"
    return Alert(event, kind, f"{plan} is published", lines)


def _how_to_decide(project: Project, summary: Summary) -> list[str]:
    which = f"{shlex.quote(project.config)} --run {summary['run']}"
    return [
        f"Read {project.out}/pending/report.html. Then run `leverwise approve {which}`, or "
        f"`leverwise reject {which} --reason TEXT`."
    ]


def _of_monitoring(project: Project, figures: Summary) -> Iterator[Alert]:
    if found := figures["alerts"]:
        remedy = f"Check the newest rows of the tables. If they are right, see {project.out}."
        kinds = tuple(re.sub(r"(?<= )-?\d[\d.,]*", "", finding) for finding in found)
        event = ("monitoring", str(figures["week"])[:10])
        yield Alert(event, "warning", "monitoring has found something", [*found, remedy], kinds)


def _overdue(project: Project, config: Config, newest: Summary, news: str) -> Iterator[Alert]:
    """By the clock since a week was first planned, so that the tables' own dates do not matter."""
    now = datetime.now(UTC)
    plan = f"the plan for {words.period(newest)}"
    patience = timedelta(config.alerts.approval_days)
    if newest.get("pending") and now - started(newest["run"]) > patience:
        lines = ["Until someone decides, the plan to act on is an older one."]
        lines += _how_to_decide(project, newest)
        yield Alert(("undecided", newest["run"]), "warning", f"{plan} is overdue", lines)

    events = Store(project.home, config.name).state().events
    first = min(event.run for event in events if event.week == newest["week"])
    calendar = Calendar(newest.get("period", "week"))
    days = config.alerts.data_days or 365.25 / calendar.per_year + GRACE_DAYS
    if now - started(first) > timedelta(days):
        lines = [f"No later {calendar.noun} has been planned since {plan}.", news]
        lines.append("Check the job that loads the tables, and any alert of a failed run.")
        title = f"data for a new {calendar.noun} are overdue"
        yield Alert(("late", newest["week"]), "warning", title, lines)


def _addresses() -> list[str]:
    return os.environ.get(ADDRESSES, "").split()


def _deliver(project: Project, due: Callable[[Config | None], Iterable[Alert]]) -> list[str]:
    if not _addresses():
        return []
    config = None
    with suppress(Exception):  # an alert may have to say that it cannot be read
        config = load_config(project.config)
    name = config.name if config else Config.model_fields["name"].default
    warnings = []
    try:
        for alert in due(config):
            for number, address in enumerate(_addresses(), start=1):
                if not _send_once(alert, address, project.home, name):
                    warnings.append(
                        f"The alert that {alert.title} did not reach address {number} of "
                        f"{ADDRESSES}. Check that address; `watch` will try again."
                    )
    except Exception as error:
        warnings.append(f"No alert could be sent. {without_secrets(explain(error))}")
    return warnings


def _send_once(alert: Alert, address: str, home: str, name: str) -> bool:
    """Whether it has been sent, now or before."""
    keys = [repr((alert.event, finding, address)).encode() for finding in alert.findings]
    receipts = [
        f"{Own.ALERTS.of(home, name)}/{hashlib.sha256(key).hexdigest()[:24]}" for key in keys
    ]
    with suppress(OSError):  # better twice than never
        if all(map(storage.exists, receipts)):
            return True
    from apprise import Apprise, OverflowMode

    service = Apprise.instantiate(address)
    if service is None:
        return False
    if not re.search("[?&]overflow=", address):  # by default a long body is left to be refused
        service.overflow_mode = OverflowMode.SPLIT
    body = "\n".join(filter(None, alert.lines))
    title = f"{name}: {alert.title}"
    if not Apprise(service).notify(body, title, alert.kind, body_format="text"):
        return False
    with suppress(OSError):
        for receipt in receipts:
            storage.put(receipt, b"")
    return True
