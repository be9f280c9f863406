"""Which of the columns that are left hold what a lever's money bought."""

from leverwise.guessing import names
from leverwise.guessing.money import move_together
from leverwise.guessing.survey import LEFT_OUT, Survey
from leverwise.tables.vocabulary import says

IN_STEP = 0.95  # of the rows: both have something, or neither has


def paired_exposures(survey: Survey, levers: list[str]) -> dict[str, str]:
    """A column for some of the `levers`: one that bears its name, and moves with its spend.

    Of impressions and clicks, it is the larger, since clicks depend on demand as well.
    """
    columns = [
        column
        for column in survey.having(LEFT_OUT)
        if column in survey.numbers
        and says(column, "exposure")
        and not (names.is_rate(column) or says(column, "derived", "external"))
    ]
    columns.sort(key=survey.sizes.__getitem__, reverse=True)
    paired = {}
    if channel := survey.layout.get("channel"):
        for lever in (lever for lever in levers if lever in survey.values(channel)):
            rows = survey.codes[channel] == survey.values(channel).index(lever)
            bought = (c for c in columns if _in_step(survey, survey.layout["spend"], c, rows))
            paired[lever] = next(bought, None)
    renamed = {header: name for name, header in survey.layout.get("columns", {}).items()}
    for money in (c for c in survey.having("lever") if renamed.get(c, c) in levers):
        named = (c for c in columns if _stem(c) == _stem(money))
        bought = (c for c in named if _in_step(survey, money, c, slice(None)))
        paired[renamed.get(money, money)] = next(bought, None)
    found = {lever: column for lever, column in paired.items() if column}
    for lever, column in found.items():
        survey.assign(column, "exposure", f"what {'each channel' if channel else lever} bought")
    return found


def _stem(column: str) -> tuple[str, ...]:
    """The medium's name: `tv` of `tv_spend`, of `tv_impressions` and of `tv_I`."""
    return tuple(word for word in names.subject(column) if not says(word, "exposure"))


def _in_step(survey: Survey, money: str, exposure: str, rows: object) -> bool:
    pair = survey.numbers.loc[rows, [money, exposure]].dropna(subset=money)
    if pair[exposure].isna().any() or (pair.nunique() < 2).any():
        return False
    together = ((pair[money] > 0) == (pair[exposure] > 0)).mean()
    return together >= IN_STEP and move_together(pair[money], pair[exposure])
