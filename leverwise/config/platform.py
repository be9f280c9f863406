"""The keys that concern the platform, and not the method."""

import re
from contextlib import suppress
from typing import Literal, Self

from pydantic import Field, SecretStr, field_validator, model_validator

from leverwise.config.section import ConnectArgs, Count, NonNegative, Positive, Section

Step = Literal[
    "validate", "features", "train", "smooth", "optimize", "backtest", "register", "drift",
    "publish", "replay", "monitor",
]  # fmt: skip
_NAME = re.compile(r"([\w-]{1,60}\.[\w-]{1,60}\.)?[A-Za-z]\w{0,39}", re.ASCII)


class Mlflow(Section):
    """Where runs are tracked and models are registered."""

    experiment: str | None = Field(default=None, min_length=1)
    artifacts: str | None = None  # where a new experiment keeps its files

    @field_validator("artifacts")
    @classmethod
    def _the_same_from_everywhere(cls, place: str | None) -> str | None:
        if place is not None and not re.match(r"/|[a-z][a-z0-9+-]+:/", place):
            raise ValueError("give a URI such as s3://bucket/mlflow, or an absolute path")
        return place


class Feast(Section):
    """A team's own feature repository, and the features to take from it as context."""

    path: str = Field(min_length=1)  # the folder of its feature_store.yaml
    context: list[str] = Field(min_length=1, max_length=100)

    @field_validator("context")
    @classmethod
    def _references(cls, references: list[str]) -> list[str]:
        if not all(re.fullmatch(r"[^:]+:[^:]+", reference) for reference in references):
            raise ValueError("write each as view:feature, with no space after the colon")
        return references


class Publishing(Section):
    """Whether a plan waits for approval, and any database table that gets it."""

    # Whether a plan waits for a person; or the share of its total that may move without one.
    approval: bool | float = False
    approvers: list[str] = []  # who alone may approve, and never a plan that they put forward
    url: SecretStr | None = None  # of a database, whose `table` gets each published plan
    table: str | None = Field(default=None, min_length=1)  # as `budgets` or `finance.budgets`
    connect_args: ConnectArgs = {}

    @field_validator("approval", mode="before")
    @classmethod
    def _yes_no_or_share(cls, value: object) -> object:
        if str(value).lower() in ("true", "false"):
            return str(value).lower() == "true"
        with suppress(ValueError):
            if 0 <= float(str(value)) < 1:
                return float(str(value))
        raise ValueError("it must be true, false, or a share under 1, such as 0.1")

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        if self.approvers and self.approval is False:
            raise ValueError("approvers would have nothing to approve; set `approval` too")
        if (self.url is None) != (self.table is None):
            raise ValueError("give it a url and a table together")
        if self.connect_args and self.url is None:
            raise ValueError("its connect_args need a url and a table")
        return self


class Alerts(Section):
    """After how many days something is overdue."""

    data_days: Positive | None = None  # with no new period; by default its length and three more
    approval_days: Positive = 2.0


class Size(Section):
    """What one step asks of a cluster."""

    processors: Count
    gigabytes: Count  # requested; the limit is twice that


class Toleration(Section):
    """A Kubernetes toleration, for the steps' pods."""

    key: str | None = None
    operator: Literal["Equal", "Exists"] = "Equal"
    value: str | None = None
    effect: Literal["NoExecute", "NoSchedule", "PreferNoSchedule"] | None = None


class Cluster(Section):
    """What the steps' pods ask of Kubernetes."""

    sizes: dict[Step, Size] = {}
    pull_secrets: list[str] = []
    tolerations: list[Toleration] = []
    node_selector: dict[str, str] = {}
    variables: list[str] = []  # further keys of the ConfigMap `leverwise` that steps take
    rayjob_from_seconds: NonNegative = 300.0  # of serial work, under `optimizer.ray: auto`


class Platform(Section):
    name: str = "leverwise"
    mlflow: Mlflow = Mlflow()
    feast: Feast | None = None
    publishing: Publishing = Publishing()
    alerts: Alerts = Alerts()
    cluster: Cluster = Cluster()

    @field_validator("name")
    @classmethod
    def _usable_everywhere(cls, name: str) -> str:
        if not _NAME.fullmatch(name):
            raise ValueError(
                "use up to 40 letters, digits and underscores, starting with a letter; "
                "for Unity Catalog, write catalog.schema.name"
            )
        return name
