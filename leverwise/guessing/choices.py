"""What the user has settled by flags, and what is left to ask."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

NONE = "none"  # as a flag's value: the table has no such column


@dataclass(frozen=True)
class Question:
    """A choice that the table does not settle."""

    key: str  # of the configuration, and the name of the flag that answers it
    text: str
    options: list[str]  # the likeliest first
    likely: list[str]  # what stands in while it is open
    several: bool = False  # whether the answer is a list


@dataclass
class Choices:
    """`ask` answers a question. Without it the question stays `open`."""

    given: dict[str, list[str]] = field(default_factory=dict)
    ask: Callable[[Question], list[str]] | None = None
    open: dict[tuple[str, str], Question] = field(default_factory=dict)  # by table and key
    offered: list[Question] = field(default_factory=list)  # that nobody was there to answer

    def one(self, table: str, key: str, text: str, options: Sequence[str]) -> tuple[str, str]:
        """The choice and its reason. While it is open, the first option stands in."""
        chosen, why = self._settle(table, Question(key, text, list(options), [options[0]]))
        return chosen[0], why

    def some(
        self, table: str, key: str, text: str, options: Sequence[str], likely: Sequence[str]
    ) -> tuple[list[str], str]:
        """Likewise for any number of the options. While it is open, the `likely` stand in."""
        return self._settle(table, Question(key, text, list(options), list(likely), True))

    def any(self, key: str, text: str, options: list[str], likely: Sequence[str] = ()) -> list[str]:
        """Any of the options, or none. Nothing waits for it: without an answer, it is none."""
        question = Question(key, text, [*options, NONE], [*likely] or [NONE], several=True)
        if options and not self.ask:
            self.offered.append(question)
        return [o for o in self.ask(question) if o != NONE] if options and self.ask else []

    def _settle(self, table: str, question: Question) -> tuple[list[str], str]:
        if self.ask:
            return self.ask(question), "your answer"
        self.open[table, question.key] = question
        return question.likely, f"open: settle it with --{question.key}"
