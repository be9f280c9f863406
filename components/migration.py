"""The plans of stored formats 1 to 3, which had no pointer, as the present store has them."""

import io
import json
import zipfile
from contextlib import suppress
from typing import Any

from leverwise import records
from leverwise.errors import DamagedError
from leverwise.model_registry.registry import Registry
from leverwise.runtime import storage
from leverwise.runtime.layout import Own, Shared

Fields = dict[str, Any]
ARCHIVED = ["forecast.csv", "plan.csv", "summary.json"]
OWN = ("own_outcome_name", "own_outcome", "own_outcome_low", "own_outcome_high")


def events(home: str, name: str) -> list[Fields]:
    """The fields of an `Event` for each published plan, and for one that waits or was rejected."""
    _finish_publishing(home, name)
    plans = Shared.PLANS.of(home)
    summaries = {}
    for run in storage.children(plans):
        with suppress(FileNotFoundError):
            summaries[run] = storage.read_json(f"{plans}/{run}/summary.json")
    summaries = {run: each for run, each in summaries.items() if each["format"] < 4}
    unnamed = [run for run, each in summaries.items() if "name" not in each]
    own = _of_first_format(home, name, unnamed) if unnamed else set()
    found = [
        _event("published", run, each, ARCHIVED)
        for run, each in summaries.items()
        if each.get("name") == name or run in own
    ]
    for waiting in _waiting(home, name):  # a migration that was cut short has left its files there
        found = [*(event for event in found if event["run"] != waiting["run"]), waiting]
    return found


def summary(stored: Fields) -> Fields:
    """With the keys that its format lacked. It knew the outcome only as it was valued."""
    records.require_format(stored["format"], "A published plan")
    if stored["format"] >= 4:
        return stored
    weeks = stored.get("calendar") or [{"week": stored["week"], "outcome": stored["outcome"]}]
    calendar = [week | {"gain": stored["gain"] / len(weeks), "reference": None} for week in weeks]
    found = {"period": "week", "spent": 0.0, **stored, "calendar": calendar}
    if stored["format"] < 3:
        return found
    found |= {key: stored[key.removeprefix("own_")] for key in OWN}
    found["display"] = stored["display"] | {"own_is_money": stored["display"]["outcome_is_money"]}
    found["reference"] = "recent mean"
    found["marginal_return"] = (stored["solver"] or {}).get("marginal_return")
    if stored["profit"] is not None:
        found["whole_profit"] = stored["reference_outcome"] + stored["gain"] - stored["total"]
    if pace := stored["pacing"]:
        found["pacing"] = pace | {
            "agreed": stored["total"] + stored["spent"],
            "spent": stored["spent"],
            "still_planned": stored["total"],
            "own_outcome_so_far": pace["outcome_so_far"],
            "own_outcome_to_come": stored["outcome"],
            "goal_probability": stored["goal_probability"],
        }
    return found


def _event(kind: str, run: str, summary: Fields, files: list[str]) -> Fields:
    by_hand = summary.get("by_hand")
    return {
        "kind": kind,
        "run": run,
        "week": summary["week"],
        "period": summary.get("period", "week"),
        "status": summary["status"],
        "total": summary["total"] + summary.get("spent", 0.0),
        "fingerprint": summary["fingerprint"],
        "files": files,
        "by_hand": by_hand,
        "verdict": summary.get("approval"),
    }


def _waiting(home: str, name: str) -> list[Fields]:
    """Its files were in a zip, with the terms on which it would go out. They become a run's."""
    location = Own.FORMAT_3_PENDING.of(home, name)
    try:
        package = zipfile.ZipFile(io.BytesIO(storage.read(location)))
    except FileNotFoundError:
        return []
    except zipfile.BadZipFile:
        remedy = "It held a plan that waited for approval. Delete it, and run again."
        raise DamagedError(location, remedy) from None
    terms = json.loads(package.read("proposal.json"))
    stored = json.loads(package.read("summary.json"))
    files = [file for file, is_there in terms["files"].items() if is_there]
    for file in files:
        storage.put(f"{Shared.PLANS.of(home)}/{stored['run']}/{file}", package.read(file))
    event = _event("rejected" if terms["is_rejected"] else "waiting", stored["run"], stored, files)
    if terms["move"] == "gate":
        event["alias"] = "champion" if stored["status"] == "promoted" else "challenger"
    return [event | {key: terms[key] for key in ("out", "version", "judged_against")}]


def _finish_publishing(home: str, name: str) -> None:
    """A publication that was cut short had decided once its version got its alias."""
    folder = Own.FORMAT_3_JOURNAL.of(home, name)
    for file in storage.children(folder):
        if not file.endswith(".json"):
            continue
        act = storage.read_json(f"{folder}/{file}")
        is_decided = act["stage"] == "decided"
        if act["stage"] == "drafted" and act.get("move") != "none":
            registry = Registry(name, home)
            version = (
                registry.get(str(act["version"]))
                if act.get("version")
                else registry.made_by(act["run"])
            )
            is_decided = bool(version and version.aliases)
        for location, is_written in act["files"].items():
            if location.startswith(act["home"]):
                location = home + location.removeprefix(act["home"])
            draft = storage.hidden(location, f"{act['run']}.pending")
            if is_decided and storage.exists(draft):
                storage.move(draft, location)
            storage.remove(location if is_decided and not is_written else draft)
    storage.remove(folder)


def _of_first_format(home: str, name: str, runs: list[str]) -> set[str]:
    """Which of these `runs` are this name's. Their plans do not say, but the registry does.

    A plan whose model was deleted counts too, unless another name has any.
    """
    try:
        names = storage.read_json(Shared.FORMAT_1_NAMES.of(home))["names"]
    except (FileNotFoundError, DamagedError):
        names = Registry(name, home).names_of_first_format()
    is_alone = {names[run] for run in runs if run in names} <= {name}
    return {run for run in runs if is_alone or names.get(run) == name}
