"""Everything that a configuration points to: read, checked together, and summarised."""

import hashlib
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar
from urllib.parse import urlsplit

import pandas as pd

from leverwise.budget.build import Terms
from leverwise.budget.feasibility import require_feasible
from leverwise.budget.limits import Limits
from leverwise.budget.names import unknown_names
from leverwise.budget.reference import Reference, reference_of
from leverwise.campaigns.reports import Reports
from leverwise.campaigns.running import counts
from leverwise.config import Config
from leverwise.config.loading import table_sections
from leverwise.config.scenario import Rule
from leverwise.config.schema import OPERATIONAL, Budget
from leverwise.errors import InputError, listing
from leverwise.experiments.evidence import Evidence
from leverwise.experiments.gathering import gather
from leverwise.experiments.geo import read_from_markets
from leverwise.experiments.readout import read_out
from leverwise.experiments.series import RUN_IN
from leverwise.inputs.following import commissions
from leverwise.inputs.knowledge import Knowledge, stated_knowledge
from leverwise.inputs.plans import STRAYED, not_followed, read_plans, standing_plan
from leverwise.inputs.screening import screen, with_odd_rows_marked
from leverwise.runtime import databases, storage
from leverwise.tables.cells import read_limits
from leverwise.tables.files import list_files
from leverwise.tables.horizon import over_period
from leverwise.tables.markets import read_markets, too_short
from leverwise.tables.media_plan import read_media_plan
from leverwise.tables.panel import MIN_WEEKS, Panel, gaps_in
from leverwise.tables.periods import number_of
from leverwise.tables.presentation import shown
from leverwise.tables.readouts import read_readouts
from leverwise.tables.shapes.days import why_not_by_day
from leverwise.tables.table import Findings
from leverwise.tables.trials import read_units

Result = TypeVar("Result")
MAX_DESIGN_WARNINGS = 10
NO_EXPERIMENTS = (
    "There are no experiments, so returns are correlations in history, not measured causes."
)
UNREAD = ["levers", "cities", "start", "end", "spend", "place"]


@dataclass(frozen=True)
class Inputs:
    """The history, the tests, the limits table and the team's knowledge, checked together."""

    panel: Panel
    evidence: Evidence
    overrides: pd.DataFrame | None  # the limits table
    table_warnings: list[str]  # see `warnings`
    notes: list[str]  # about the form of the files
    # Tests with no result, whose weeks are not all in yet: the columns `UNREAD`. `levers` and
    # `cities` hold lists, `start` and `end` are days within the test, and `spend` may be NaN.
    unread: pd.DataFrame | None = None
    plans: pd.DataFrame | None = None  # earlier ones: see `read_plans`
    untracked: list[str] = field(default_factory=list)  # cities: see `Screening`
    knowledge: Knowledge = field(default_factory=Knowledge)
    standing: pd.DataFrame | None = None  # what earlier plans had for the weeks to plan
    media_plan: pd.DataFrame | None = None  # see `read_media_plan`

    @property
    def warnings(self) -> list[str]:
        """About the tables, and about the weeks to plan."""
        return [*self.panel.future_warnings, *self.table_warnings]

    @property
    def under_test(self) -> set[str]:
        """The levers of the `unread` tests."""
        return set() if self.unread is None else {*self.unread["levers"].explode()}

    @cached_property
    def reports(self) -> Reports | None:
        """What the platforms say of their campaigns."""
        return None if self.panel.campaigns is None else Reports.of(self.panel)

    def over(self, budget: Budget) -> "Inputs":
        """For the period of another `budget`. No earlier plan stands in it."""
        return replace(self, panel=over_period(self.panel, budget), standing=None)

    def reference(self, budget: Budget) -> Reference:
        """What the business would spend anyway. The `budget` must be of these inputs' period."""
        key = budget.start, budget.end, budget.is_held, budget.reference_weeks
        if key not in self._references:
            self._references[key] = reference_of(self.panel, budget, self.plans, self.media_plan)
        return self._references[key]

    @cached_property
    def _references(self) -> dict[object, Reference]:
        return {}

    def terms(self, budget: Budget, asked: Sequence[Rule] = ()) -> Terms:
        """All that limits a plan. `asked` are those of the `budget`'s rules that are new."""
        return Terms(
            self.panel,
            budget,
            self.reference(budget),
            self.overrides,
            self.plans,
            self.untracked,
            self.knowledge.commissions,
            asked,
        )

    def limits(self, budget: Budget) -> Limits:
        """The plans that a `budget` allows. Where it asks for a target, any total will do."""
        return self.terms(budget).limits(any_total=budget.question != "total")

    def digest(self) -> str:
        """The data fingerprint: of all that a model learns from, whatever form its files had."""
        digest = hashlib.sha256(self.panel.schema.digest().encode())
        tests = self.evidence
        for rows in (self.panel.history, self.panel.future, tests.readouts, tests.contrasts):
            digest.update(pd.util.hash_pandas_object(rows, index=False).to_numpy().tobytes())
        if self.panel.days is not None:
            digest.update(pd.util.hash_pandas_object(self.panel.days, index=False).to_numpy().data)
        digest.update(storage.json_bytes(vars(self.knowledge)))
        return digest.hexdigest()


def read_inputs(
    config: Config,
    findings: Findings,
    frames: Mapping[str, pd.DataFrame] | None = None,
    to_plan: bool = True,
    vintages: pd.DataFrame | None = None,
) -> Inputs:
    """Read every table, or its entry in `frames`, and raise all their problems at once.

    If it is not `to_plan`, a history may be too short for that, so long as it has a test to read.
    `vintages` are the newest outcomes as earlier runs saw them.
    """
    frames, findings.excluded = frames or {}, config.markets.exclude

    def attempt(read: Callable[..., Result], *arguments: Any) -> Result | None:
        try:
            return read(*arguments)
        except InputError as error:
            findings.problems += error.problems
            return None

    fewest = MIN_WEEKS if to_plan or not config.readouts else RUN_IN
    panel = attempt(read_markets, config, findings, frames.get("markets"), fewest, vintages)
    units = finished = None
    if spec := config.experiments:
        units = attempt(
            read_units, spec, spec.covariates, findings, panel, frames.get("experiments")
        )
    if source := config.readouts:
        finished = attempt(read_readouts, source, findings, panel, frames.get("readouts"))
    overrides = attempt(_read_overrides, config, panel, findings, frames.get("budget.limits"))
    media_plan = attempt(_read_media_plan, config, panel, findings, frames.get("budget.reference"))
    knowledge = attempt(stated_knowledge, config, panel) if panel else None
    findings.raise_problems()
    assert panel is not None and knowledge is not None
    findings.warn_of_idle_exclusions(used=config.markets.levers)

    screening = screen(panel.history, panel.schema)
    findings.warnings += screening.warnings(panel.schema)
    measured = None
    if spec and units is not None:
        measured, design = read_out(units, spec.covariates, panel.schema.calendar)
        findings.warnings += design[:MAX_DESIGN_WARNINGS]
        if more := design[MAX_DESIGN_WARNINGS:]:
            findings.warnings.append(f"`leverwise readout` lists {len(more)} more such warnings.")
    unread = None
    if finished is not None:
        if (weeks := panel.reported["week"].nunique()) < MIN_WEEKS:
            finding = too_short(weeks, panel.schema, "markets")
            if finished["iob"].notna().all():
                raise InputError(finding)
            findings.warnings.append(f"{finding} Until then its tests are read, and `run` refuses.")
        marked = with_odd_rows_marked(panel, screening)
        finished = read_from_markets(finished, marked, findings.warnings)
        if len(read := finished.loc[finished["from_markets"], "place"]):
            findings.notes.append(f"{listing(read, 3)}: the result is read from markets.")
        if (waiting := finished["iob"].isna()).any():
            unread = finished.loc[waiting, UNREAD].reset_index(drop=True)
            finished = finished[~waiting]
            findings.notes.append(
                f"{listing(unread['place'], 3)}: the test has no result yet. It will be read from "
                f"markets once its last {panel.schema.calendar.noun} is in."
            )
    if why_not_by_day(panel.days, len(panel.history), panel.schema):
        panel = replace(panel, days=None)
    evidence = gather(panel, measured, finished, config, findings.warnings)
    if not len(evidence):
        findings.warnings.append(NO_EXPERIMENTS)
    tested = set[str]().union(*evidence.members("lever"))
    for lever in sorted(tested.intersection(knowledge.commissions)):
        findings.warnings.append(
            f"markets.commissions says that {lever!r} has no effect, so its tests teach nothing. "
            "If they show one, take it out of that list."
        )
    if config.markets.commissions is None:
        vouched = {*knowledge.beliefs, *knowledge.changes, *knowledge.feeds}
        vouched = vouched.union(*knowledge.feeds.values(), tested)
        found = commissions(screening.rows, panel.schema, vouched, findings.warnings)
        knowledge = replace(knowledge, commissions=found)
    return Inputs(
        panel,
        evidence,
        overrides,
        findings.warnings,
        findings.notes,
        unread=unread,
        untracked=screening.untracked,
        knowledge=knowledge,
        media_plan=media_plan,
    )


def with_plans(inputs: Inputs, cells: pd.DataFrame | None) -> Inputs:
    """With the `cells` of earlier plans, and a warning where the last was not followed."""
    warnings = [*inputs.table_warnings]
    plans = None if cells is None else read_plans(cells, inputs.panel, warnings)
    if plans is not None and plans["nudge"].any():
        warnings = [warning for warning in warnings if warning != NO_EXPERIMENTS]
    if len(strayed := not_followed(plans, inputs.panel)):
        names = shown(strayed, inputs.panel.schema)
        warnings.append(
            "The last plan was not followed in "
            f"{listing(names['city'] + ' / ' + names['lever'], 3)}: spend was over {STRAYED:.0%} "
            "from its budget. That spend counts as people's own choice."
        )
    standing = None if cells is None else standing_plan(cells, inputs.panel)
    return replace(inputs, plans=plans, standing=standing, table_warnings=warnings)


def with_budget(inputs: Inputs, config: Config) -> Inputs:
    """The same history and experiments, under the configuration's present limits and media plan."""
    findings = Findings(excluded=config.markets.exclude)
    overrides = _read_overrides(config, inputs.panel, findings, None)
    media_plan = _read_media_plan(config, inputs.panel, findings, None)
    findings.raise_problems()
    notes = [*dict.fromkeys(inputs.notes + findings.notes)]
    warnings = [*dict.fromkeys(inputs.table_warnings + findings.warnings)]
    return replace(
        inputs, overrides=overrides, media_plan=media_plan, notes=notes, table_warnings=warnings
    )


def _read_media_plan(
    config: Config, panel: Panel | None, findings: Findings, frame: pd.DataFrame | None
) -> pd.DataFrame | None:
    source = config.budget.reference
    return read_media_plan(source, findings, panel, frame) if source and panel else None


def _read_overrides(
    config: Config, panel: Panel | None, findings: Findings, frame: pd.DataFrame | None
) -> pd.DataFrame | None:
    if panel:
        findings.problems += unknown_names(config, panel, findings)
    if not (source := config.budget.limits):
        return None
    cities = panel.cities if panel else None
    return read_limits(source, findings, cities, config.markets.levers, frame, panel)


def check(inputs: Inputs, config: Config) -> dict[str, Any]:
    """Refuse infeasible limits, and say what was understood. No file's form can change this."""
    panel = inputs.panel
    limits = inputs.limits(config.budget)
    feasible = require_feasible(limits)
    schema, rows = panel.schema, panel.reported
    totals = rows[["outcome", *schema.spend_columns]].sum().rename(schema.labels())
    tests = _tests(inputs.evidence, schema.period == "numbered")
    tested = Counter(lever for test in tests for lever in test["levers"])
    label = number_of if schema.period == "numbered" else pd.Timestamp
    return {
        "cities": len(panel.cities),
        "weeks": rows["week"].nunique(),
        "rows": len(rows),
        "first_week": label(rows["week"].min()),
        "last_week": label(rows["week"].max()),
        "plan_week": label(panel.week),
        "period": schema.period,
        "planned_cities": panel.future["city"].nunique(),
        "city_names": panel.cities,
        "gaps": [gap | {"first": label(gap["first"])} for gap in gaps_in(rows, schema.calendar)],
        "outcome": schema.outcome,
        "value": schema.outcomes or schema.value,
        "through": schema.steps,
        "countries": sorted({*inputs.knowledge.countries.values()}),
        "frequency": [*schema.frequency],
        "levers": schema.levers,
        "national": schema.national,
        "exposure": schema.exposure,
        "campaigns": counts(panel, config.budget.reference_weeks),
        "commissions": inputs.knowledge.commissions,
        "beliefs": inputs.knowledge.beliefs,
        "ignored_rows": int(rows.filter(["ignored"]).to_numpy().sum()),
        "totals": {name: _steady(total) for name, total in totals.items()},
        "context": {
            **{
                n: {"mean": _steady(rows[c].mean())}
                for n, c in zip(schema.numbers, schema.number_columns)
            },
            **{
                n: {"values": rows[c].nunique()}
                for n, c in zip(schema.categories, schema.category_columns)
            },
        },
        "experiments": {lever: tested[lever] for lever in schema.levers},
        "tests": tests,
        "tests_waiting": [
            {"levers": t.levers, "cities": t.cities, "start": label(t.start), "end": label(t.end)}
            for t in (() if inputs.unread is None else inputs.unread.itertuples())
        ],
        "mean_measured_iob": _steady(inputs.evidence.readouts["iob"].mean()),
        "planned_weeks": panel.future["week"].nunique(),
        "total": limits.total,
        "spent": limits.spent,
        "reference_total": round(limits.reference.sum(), limits.decimals),
        "reference": inputs.reference(config.budget).source,
        "feasible_range": list(limits.possible_totals or feasible),
        "warnings": [*filter(None, [*inputs.warnings, *limits.warnings, limits.missed_total])],
    }


def _tests(evidence: Evidence, numbered: bool) -> list[dict[str, Any]]:
    def day(label: str) -> Any:
        return (int(label) if numbered else pd.Timestamp(label)) if label else None

    return [
        {"levers": levers, "cities": cities, "start": day(test.began), "end": day(test.ended)}
        | {"iob": _steady(test.iob, 10), "std_error": _steady(test.std_error, 10)}
        | ({"arm": test.arm} if test.arm else {})
        | ({"outcome": test.outcome} if test.outcome else {})
        for test, levers, cities in zip(
            evidence.readouts.itertuples(), evidence.members("lever"), evidence.members("city")
        )
    ]


class Fingerprint(NamedTuple):
    """Digests of files' bytes, of queries' results and of settings. Paths play no part."""

    history: str  # of all that the panel and the evidence depend on
    run: str  # of all that can change a run's result

    @classmethod
    def of(cls, config: Config) -> "Fingerprint":
        settings = config.model_dump(exclude=OPERATIONAL)
        for section in table_sections(settings):
            paths = filter(None, [section.pop("path"), *section.pop("also", [])])
            section["files"] = [storage.digest(file) for p in paths for file in list_files(p)]
            login = section.pop("connect_args")
            if url := section.pop("url"):
                section["rows"] = databases.digest(url.get_secret_value(), section["query"], login)
        del settings["publishing"]["connect_args"]  # a new key or password changes no plan
        if url := config.publishing.url:
            address = urlsplit(url.get_secret_value())  # its host and its database, and no secret
            place = address.netloc.rpartition("@")[2], address.path.rpartition("/")[2]
            settings["publishing"]["url"] = place
        tables = ("markets", "experiments", "readouts", "marketplace", "priors")
        history = [settings[name] for name in tables]
        history += [config.model.carryover, config.model.confounding] * bool(config.priors)
        contents = map(storage.json_bytes, (history, settings))
        return cls(*(hashlib.sha256(content).hexdigest() for content in contents))


def _steady(value: float, digits: int = 13) -> float:
    """Without the last digits, which depend on the order of a sum."""
    return float(f"{value:.{digits}g}")
