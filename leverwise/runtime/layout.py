"""Where everything is in the state folder. No other module spells out a path in it."""

from enum import StrEnum


class Shared(StrEnum):
    """The places that all of a state folder's configurations share."""

    PLANS = "plans"  # a folder for each run, which never changes
    MLFLOW = "mlflow.db"
    ARTIFACTS = "artifacts"
    FEATURE_STORE = "features"
    EXCHANGE = "exchange"  # with RayJobs
    LOGS = "logs"
    LOCK = "run.lock"
    WORK = "artifacts-in-progress"
    FORMAT_1_TRIGGER = "trigger.json"
    FORMAT_1_NAMES = "plan_names.json"

    def of(self, home: str) -> str:
        return f"{home}/{self}"


class Own(StrEnum):
    """The places that each configuration has under its own name."""

    POINTER = "state/{}.json"
    SPARE_POINTER = "state/{}.spare.json"
    FEATURES = "features/{}"
    SCENARIOS = "scenarios/{}"
    MEMORY = "memory/{}"
    ALERTS = "alerts/{}"
    TRIGGER = "triggers/{}.json"
    CACHE = "cache/{}"
    FORMAT_3_PENDING = "pending/{}.zip"
    FORMAT_3_JOURNAL = "publishing/{}"

    def of(self, home: str, name: str) -> str:
        return f"{home}/{self.format(name)}"
