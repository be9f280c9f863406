"""The rules by which `init` gives each column a role, once the dates and keys are known.

A rule takes the columns of one role, or of none yet, and gives another role to those that pass its
test. The rules run from top to bottom. `MONEY` runs before the outcome and the levers are settled,
and `THE_REST` after. A `MAYBE_LEVER` is put to the user.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from leverwise.guessing import money, others
from leverwise.guessing.survey import CONTEXT, LEFT_OUT, LEVER, MAYBE_LEVER, Survey

NO_ROLE = None


class Rule(NamedTuple):
    """Among the columns of one role, those that pass the test take another, for a reason."""

    among: str | None
    become: str | None
    test: Callable[[Survey, str], bool]
    why: str


# fmt: off
MONEY = [
    Rule(NO_ROLE, LEFT_OUT,    money.is_deduction,          "below zero: a deduction, no budget"),
    Rule(NO_ROLE, MAYBE_LEVER, money.is_below_zero,         "money, but written below zero"),
    Rule(NO_ROLE, LEVER,       money.is_named_as_money,     "its name says money"),
    Rule(NO_ROLE, LEVER,       money.has_prefix_of_money,   "its prefix is that of money"),
    Rule(NO_ROLE, LEFT_OUT,    money.has_prefix_of_purchases, "what money buys, by its prefix"),
    Rule(LEVER,   LEFT_OUT,    money.is_plan_beside_actual, "planned money, beside the actual"),
    Rule(LEVER,   NO_ROLE,     money.is_index,              "too small: a depth or a level"),
    Rule(NO_ROLE, LEVER,       money.is_unmarked_medium,    "a medium, or an amount of money"),
    Rule(LEVER,   LEFT_OUT,    money.is_total,              "a total of other levers"),
    Rule(LEVER,   LEFT_OUT,    money.is_price,              "far too small: a price or a ratio"),
    Rule(LEVER,   MAYBE_LEVER, money.follows_other_money,   "perhaps a fee or a commission"),
    Rule(LEVER,   MAYBE_LEVER, money.is_unlike_a_budget,    "perhaps no budget of yours"),
    Rule(NO_ROLE, MAYBE_LEVER, money.is_overhead_or_spend,  "spend, but perhaps an overhead"),
    Rule(NO_ROLE, MAYBE_LEVER, money.is_other_medium,       "a medium, or an amount of money"),
    Rule(NO_ROLE, MAYBE_LEVER, money.may_be_spend,          "an amount, which may be money"),
]
THE_REST = [
    Rule(NO_ROLE, LEFT_OUT,    others.never_varies,         "it is empty, or never varies"),
    Rule(NO_ROLE, LEFT_OUT,    others.is_derived,           "worked out from spend or results"),
    Rule(NO_ROLE, LEFT_OUT,    others.is_moved_by_spend,    "spend moves it"),
    Rule(NO_ROLE, LEFT_OUT,    others.is_named_as_result,   "another measure of the outcome"),
    Rule(NO_ROLE, LEFT_OUT,    others.is_overhead,          "a cost that is not a lever"),
    Rule(NO_ROLE, LEFT_OUT,    others.moves_with_results,   "it moves with the outcome or spend"),
    Rule(NO_ROLE, LEFT_OUT,    others.splits_the_rows,      "it differs within a city and date"),
    Rule(NO_ROLE, LEFT_OUT,    others.is_mostly_blank,      "mostly blank; --context uses it"),
    Rule(NO_ROLE, LEFT_OUT,    others.comes_too_late,       "blank in the rows to plan"),
    Rule(NO_ROLE, LEFT_OUT,    others.is_identifier,        "an identifier, or free text"),
    Rule(NO_ROLE, CONTEXT,     others.is_category,          "a category"),
    Rule(NO_ROLE, CONTEXT,     Survey.is_flag,              "a flag"),
    Rule(NO_ROLE, CONTEXT,     others.is_number,            "it follows neither spend nor results"),
]
# fmt: on


def apply(rules: Sequence[Rule], survey: Survey) -> None:
    """Each rule tests all its columns before it changes any, so their order plays no part."""
    for rule in rules:
        among = survey.free() if rule.among is None else survey.having(rule.among)
        for column in [column for column in among if rule.test(survey, column)]:
            if rule.become is None:
                del survey.roles[column]
            else:
                survey.assign(column, rule.become, rule.why)
