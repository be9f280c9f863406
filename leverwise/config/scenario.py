"""The one form of a question: in the configuration, a file, Python and the workbench."""

import math
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from leverwise.config.section import Day, NonNegative, Section
from leverwise.errors import InputError

MOST_RULES = 100
Question = Literal[
    "total", "most_profit", "target_return", "average_return", "unit_cost", "target_outcome"
]
Weeks = Annotated[int, Field(ge=1, le=104)]
Risk = Annotated[float, Field(gt=0, le=0.5)]


class Rule(Section):
    """A bound on the sum of some budgets. What it does not name, it takes all of."""

    city: str | None = None
    lever: str | None = None
    campaign: str | None = None
    start: Day | None = None
    end: Day | None = None
    bound: Literal["exactly", "at most", "at least", "none"]  # the last lifts an earlier rule
    amount: float

    @model_validator(mode="before")
    @classmethod
    def _none_needs_no_amount(cls, keys: object) -> object:
        is_lifting = isinstance(keys, dict) and keys.get("bound") == "none"
        return {"amount": 0, **keys} if isinstance(keys, dict) and is_lifting else keys

    @property
    def selection(self) -> dict[str, str]:
        """The keys that say which budgets it is on."""
        return self.model_dump(exclude={"bound", "amount"}, exclude_none=True)


class Scenario(Section):
    """A question, with its period and its rules. What is left out is as in `budget`."""

    question: Question = "total"
    figure: float | None = None  # the total, or the target
    change: Annotated[float, Field(ge=-1)] | None = None  # of the usual total: -0.2 is a fifth less
    weeks: Weeks | None = None
    start: Day | None = None  # with `end`, a fixed period in place of `weeks`
    end: Day | None = None
    goal: float | None = None  # in the outcome's own unit
    risk: Risk | None = None
    max_change: NonNegative | None = None
    rules: list[Rule] = Field(default=[], max_length=MOST_RULES)

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        name = self.question.replace("_", " ")
        if self.change is not None and (self.question != "total" or self.figure is not None):
            raise ValueError("a change takes the place of the question and its figure")
        if self.question == "most_profit" and self.figure is not None:
            raise ValueError("the most profit takes no figure")
        if self.question not in ("total", "most_profit") and self.figure is None:
            raise ValueError(f"give the {name} as its figure")
        if self.question in ("average_return", "unit_cost") and (self.figure or 0) <= 0:
            raise ValueError(f"the {name} must be above zero")
        if (self.start is None) != (self.end is None):
            raise ValueError("give it both a start and an end, or neither")
        if self.start is not None and self.weeks not in (None, 1):
            raise ValueError("give it weeks, or a start and an end, and not both")
        return self

    @property
    def period(self) -> "Scenario":
        """The same period, with nothing else changed."""
        return Scenario(weeks=self.weeks, start=self.start, end=self.end)

    @property
    def asks(self) -> bool:
        """Whether it names a total or a target of its own."""
        return self.question != "total" or self.figure is not None or self.change is not None

    @classmethod
    def asking(cls, most_profit: bool = False, **figures: float | None) -> Self:
        """The question of a flag or an argument, if one was given.

        Args:
            most_profit: Whether that was asked.
            figures: The figure of each other `Question`, or None where it was not asked.
        """
        asked: dict[str, float | None] = {k: v for k, v in figures.items() if v is not None}
        if most_profit:
            asked["most_profit"] = None
        if len(asked) > 1:
            raise InputError(f"Ask one question at a time, not {' and '.join(asked)}.")
        question, figure = next(iter(asked.items()), ("total", None))
        name = question.replace("_", " ")
        if figure is not None and not math.isfinite(figure):
            raise InputError(f"The {name} is {figure}. Give a number.")
        if question in ("average_return", "unit_cost") and (figure or 0) <= 0:
            raise InputError(f"The {name} is {figure}. Give one above zero.")
        return cls.model_validate({"question": question, "figure": figure})

    def changed(self, **values: object) -> Self:
        """With other values for some keys."""
        return self.model_copy(update=values)

    def without(self, rule: int) -> Self:
        """Without the rule at this place."""
        return self.changed(rules=self.rules[:rule] + self.rules[rule + 1 :])

    def given(self) -> dict[str, object]:
        """The keys that differ from the defaults, as a file or an address holds them."""
        return self.model_dump(exclude_defaults=True)
