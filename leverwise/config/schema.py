"""Every key of `leverwise.yaml`, with its default. `docs/configuration.md` explains them."""

import re
from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from leverwise.config.platform import Platform, Publishing
from leverwise.config.scenario import Risk, Rule, Scenario, Weeks
from leverwise.config.section import Count, Day, NonNegative, Positive, Section, Share
from leverwise.config.tables import Experiments, Markets, Readouts, Source

Side = Literal["supply", "demand"]
OPERATIONAL = {"watch", "alerts", "cluster"}  # sections that change no result
DEFAULT_MOVE = 0.3  # of a budget, either way
NETWORK_FROM = 1000  # rows: fewer cannot teach it what the terms miss


class Elasticities(Section):
    """How riders and drivers respond to fares, waits and earnings."""

    price: NonNegative = 0.6
    eta: NonNegative = 0.3
    supply: NonNegative = 0.4
    surge: NonNegative = 0.5
    pickup: NonNegative = 0.5


class Marketplace(Section):
    """The two sides of a market, for the correction of experiments for network effects."""

    sides: dict[str, Side]
    demand: str
    supply: str
    utilization: str
    elasticities: Elasticities = Elasticities()


class Belief(Section):
    """What the team believes of one lever, or of one step."""

    iob: float | None = None  # the marginal return at the usual spend
    roi: float | None = None  # the average return over history
    worth: float | None = None  # of a step: the outcome that one more unit of it brings in all
    std_error: Positive | None = None  # of whichever of those is given
    step: str | None = None  # the one that a lever's `iob` or `roi` is in, if not the outcome
    lasts: Annotated[float, Field(ge=1)] | None = None  # periods until 90% of the effect has come
    follows_demand: Share | None = None  # how its spend correlates with unforeseen demand

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        if self.iob is not None and self.roi is not None:
            raise ValueError("give it an iob or an roi, and not both")
        has_return = self.iob is not None or self.roi is not None
        if (has_return or self.worth is not None) != (self.std_error is not None):
            raise ValueError(
                "give it an iob or an roi (or for a step, a worth) together with its std_error"
            )
        if self.step is not None and not has_return:
            raise ValueError("give it the iob or the roi that is in that step's unit")
        if self.std_error is None and self.lasts is None and self.follows_demand is None:
            raise ValueError("give it an iob, roi, lasts or follows_demand")
        return self


class Cells(Section):
    """Some cities and some levers. Where a list is left out, all of them."""

    cities: list[str] | None = Field(default=None, min_length=1)
    levers: list[str] | None = Field(default=None, min_length=1)


class Constraint(Cells):
    """A limit on the summed spend of some cells, in money or as a share."""

    name: str
    each_city: bool = False
    start: Day | None = None
    end: Day | None = None
    per: Literal["week", "month", "plan"] = "week"
    min: float | None = None
    max: float | None = None
    total: float | None = None
    min_share: Share | None = None
    max_share: Share | None = None

    @model_validator(mode="after")
    def _limits_something(self) -> Self:
        if {self.min, self.max, self.total, self.min_share, self.max_share} == {None}:
            raise ValueError("give it a min, max, total, min_share or max_share")
        return self


class OutcomeFloor(Section):
    """The least that an outcome may sum to over the plan, in some cities or in all."""

    name: str
    min: float
    cities: list[str] | None = Field(default=None, min_length=1)
    outcome: str | None = None  # one of several, a step or `markets.second_outcome`; else the whole


class Penalty(Section):
    """The weight of the paper's charge for leaving the reference."""

    weight: NonNegative = 0.05
    cities: dict[str, NonNegative] = {}
    levers: dict[str, NonNegative] = {}


class Budget(Scenario):
    """The default scenario, with the reference and the limits that hold in every scenario."""

    total: float | None = None  # the usual one, which a `figure` or a `change` departs from
    weeks: Weeks = 1
    risk: Risk = 0.45
    reference: Source | None = None  # the team's own media plan
    reference_weeks: Count | None = None  # a flat mean, in place of the forecast of its calendar
    discount: Annotated[float, Field(ge=0, le=1)] = 0.0  # a yearly rate on later effects
    max_step: Positive | None = None
    weights: dict[str, Positive] = {}  # on some cities' outcomes
    outcome_floors: list[OutcomeFloor] = []
    outcome_goals: dict[str, float] = {}  # for some of several outcomes or steps, as `goal` is
    limits: Source | None = None
    frozen: list[Cells] = []
    constraints: list[Constraint] = []
    penalty: Penalty = Penalty()

    @field_validator("limits", "reference", mode="before")
    @classmethod
    def _bare_path(cls, value: object) -> object:
        return {"path": value} if isinstance(value, str) else value

    @field_validator("rules")
    @classmethod
    def _nothing_to_lift(cls, rules: list[Rule]) -> list[Rule]:
        if any(rule.bound == "none" for rule in rules):
            raise ValueError("only a scenario lifts a rule with `bound: none`; here, delete it")
        return rules

    @property
    def move(self) -> float:
        """How far a budget may move, as a share: `max_change`, or else the default."""
        return DEFAULT_MOVE if self.max_change is None else self.max_change

    @property
    def is_held(self) -> bool:
        """Whether it plans one week at a time. Such a plan sets the next one's reference."""
        return self.weeks == 1 and self.start is None

    def under(self, scenario: Scenario) -> Self:
        """With what a `scenario` changes. Its rules replace any on the same budgets.

        The total, the goals, the rules and the outcome floors are sums over this section's period,
        so they say nothing of another.
        """
        budget = self
        period = self.changed(weeks=scenario.weeks or 1, start=scenario.start, end=scenario.end)
        if scenario.period != Scenario() and period.period != self.period:
            budget = period.changed(total=None, rules=[], outcome_floors=[])
            budget = budget.changed(goal=None, outcome_goals={})
            if self.question in ("total", "target_outcome"):
                budget = budget.changed(question="total", figure=None)
        changes = scenario.model_dump(include={"goal", "risk", "max_change"}, exclude_none=True)
        if scenario.asks:
            changes |= scenario.model_dump(include={"question", "figure", "change"})
        named = [rule.selection for rule in scenario.rules]
        rules = [rule for rule in budget.rules if rule.selection not in named]
        rules += [rule for rule in scenario.rules if rule.bound != "none"]
        return budget.changed(**changes, rules=rules)

    def with_total(self, total: float) -> Self:
        """Asking for the best split of this total, which is for the whole of a fixed period."""
        return self.changed(question="total", figure=total, change=None)

    def whole_total(self, reference_total: float) -> float:
        """The total that it asks for, given the reference's over the whole period."""
        if self.question == "total" and self.figure is not None:
            return self.figure
        usual = reference_total if self.total is None else self.total
        return usual * (1 + (self.change or 0.0))


class Exploration(Section):
    """Nudges: small random changes to a plan, made to learn its returns."""

    enabled: bool = False
    max_cost: Share = 0.05


class Model(Section):
    """The estimator's settings."""

    seed: Annotated[int, Field(ge=0, lt=2**31)] = 0
    members: Count = 1
    steps: Count = 500
    experiment_half_life: Positive = 104.0
    experiment_loss: bool = True
    confounding: bool = True
    positional_encoding: bool = True
    carryover: bool = True
    network: bool = True
    ray: Literal["auto", "always", "never"] = "auto"  # whether workers share the fit's cities

    def tries_network(self, rows: int) -> bool:
        return self.network and rows >= NETWORK_FROM


class SlopeBound(Section):
    """Bounds on a lever's IOB: at one `spend` (spot), or at every spend (universal)."""

    lever: str
    cities: list[str] | None = None
    spend: float | None = None
    min: NonNegative | None = None
    max: NonNegative | None = None

    @model_validator(mode="after")
    def _is_a_range(self) -> Self:
        if self.min is None and self.max is None:
            raise ValueError("give it a min or a max")
        if self.min is not None and self.max is not None and self.min > self.max:
            raise ValueError("its min is above its max; swap them")
        return self


class Smoothing(Section):
    """How the splines are fitted to the estimator."""

    experiment_weight: NonNegative | None = None
    tolerance: Positive = 0.005
    slope_bounds: list[SlopeBound] = []
    solver: Literal["batched", "cvxopt"] = "batched"


class Optimizer(Section):
    """How the best plan is searched for, and where."""

    solver: Literal["auto", "batched", "cvxopt"] = "auto"
    max_rounds: Count = 2000
    max_seconds: Positive = 300.0
    ray: Literal["auto", "always", "never"] = "auto"


class Backtest(Section):
    """Which past weeks are replayed."""

    weeks: Count | None = None
    refit_every: Count = 7


class Gate(Section):
    """What a new model must show to be promoted."""

    allow_observational: bool = False
    weeks: Count = 13
    tolerance: NonNegative = 0.1
    max_wmape: Positive | None = None
    trusted_levers: list[str] = []


class Display(Section):
    """How figures and names are shown to people."""

    currency: str | None = None  # an ISO 4217 code
    labels: dict[str, str] = {}  # for levers, cities, the outcome and context

    @field_validator("currency")
    @classmethod
    def _is_a_currency(cls, code: str | None) -> str | None:
        from babel.numbers import is_currency

        if code is not None and not is_currency(code):
            raise ValueError("give a currency's three capitals, such as USD or EUR")
        return code


class Monitor(Section):
    """The settings of `leverwise monitor`."""

    weeks: Count = 4


class Watch(Section):
    """How the trigger looks for new data, and retries."""

    poll_seconds: Positive = 60.0
    settle_seconds: NonNegative = 2.0
    min_reported: Share = 0.5
    attempts: Count = 3


class Config(Platform):
    """The whole configuration file."""

    markets: Markets
    experiments: Experiments | None = None
    readouts: Readouts | None = None
    marketplace: Marketplace | None = None
    priors: dict[str, Belief] = {}
    budget: Budget = Budget()
    exploration: Exploration = Exploration()
    model: Model = Model()
    smoothing: Smoothing = Smoothing()
    optimizer: Optimizer = Optimizer()
    backtest: Backtest = Backtest()
    gate: Gate = Gate()
    display: Display = Display()
    monitor: Monitor = Monitor()
    watch: Watch = Watch()

    def changed(self, section: str, **values: object) -> Self:
        return self.model_copy(update={section: getattr(self, section).model_copy(update=values)})

    def under(self, scenario: Scenario) -> Self:
        """With its `budget` as a `scenario` changes it."""
        return self.model_copy(update={"budget": self.budget.under(scenario)})

    def displayed(self) -> dict[str, object]:
        """A summary's `display`: all that is needed to put its figures into words."""
        is_money = self.markets.is_valued or bool(self.markets.outcome_is_money)
        units = {"outcome_is_money": is_money, "own_is_money": bool(self.markets.outcome_is_money)}
        return self.display.model_dump() | units

    def variables(self) -> list[str]:
        """Those of the environment that its databases' URLs and `connect_args` name."""
        places: list[Publishing | Source] = [self.publishing]
        places += [*self.sources().values(), *self.markets.join]
        values = [value for place in places for value in (place.url, *place.connect_args.values())]
        text = " ".join(value.get_secret_value() for value in values if value)
        return sorted(set(re.findall(r"\$\{(\w+)\}", text)))

    def sources(self) -> dict[str, Source]:
        """Every table that the configuration names, by its key."""
        named = {
            "markets": self.markets,
            "experiments": self.experiments,
            "readouts": self.readouts,
            "budget.limits": self.budget.limits,
            "budget.reference": self.budget.reference,
        }
        return {key: source for key, source in named.items() if source}
