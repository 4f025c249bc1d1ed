"""Trying the answers to a question, so that only those that lead to a sound reading are offered."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from jaxeco.core.errors import DataError
from jaxeco.counts.request import MOST_ANSWERS, Answer, Question, Unanswered, option

Reading = TypeVar("Reading")
Options = Mapping[str, object]

# An answer that gets through so many further questions is offered, since each trial reads the table again.
_MOST_FURTHER = 3


class Implausible(DataError):
    """The options give a reading that would never be accepted unasked."""


@dataclass
class Trials(Generic[Reading]):
    """`read` takes the options, and the names of those among them that the user has not given."""

    read: Callable[[Options, frozenset[str]], Reading]
    warnings: list[str] = field(default_factory=list)

    def settled(self, options: Options) -> Reading:
        """The reading with these options, or an error with the answers that pass."""
        try:
            return self.read(options, frozenset())
        except Unanswered as open_point:
            question = open_point.question
        if not question.is_slight or _is_given(question.answers[0], options):
            raise self._checked(question, options)
        taken, *others = question.answers
        rest = [str(own) for own in others if self._fault(own, options, frozenset()) is None]
        assumed = f"It is read as if {taken.condition}; to confirm, give {option(taken.name, taken.value)}."
        self.warnings.append(" ".join([question.cause, assumed, *rest]))
        return self.settled({**options, taken.name: taken.value})

    def _checked(self, question: Question, options: Options) -> DataError:
        answers = question.answers[:MOST_ANSWERS]
        faults = [self._fault(answer, options, frozenset()) for answer in answers]
        passed = [answer for answer, fault in zip(answers, faults, strict=True) if fault is None]
        # The true answer may fail on a bad cell. Unless that is said, a false one would seem the only one.
        blocked = [
            f"If {answer.condition}, this must be mended first: {fault}"
            for answer, fault in zip(answers, faults, strict=True)
            if fault and not isinstance(fault, Implausible)
        ]
        parts = [str(Question(question.cause, passed)), *blocked[:1]]
        if answers and not passed and not blocked:
            name = answers[0].name
            parts.append(
                f"No value of {name}= (--{name.replace('_', '-')}) gives a plausible table of counts."
            )
        return DataError(" ".join(parts))

    def _fault(
        self, answer: Answer, options: Options, ours: frozenset[str], depth: int = 0
    ) -> DataError | None:
        """Why the answer leads to no reading, whatever the answers to further questions; else None."""
        if _is_given(answer, options):
            return Implausible()
        options, ours = {**options, answer.name: answer.value}, ours | {answer.name}
        try:
            self.read(options, ours)
        except Unanswered as open_point:
            return self._further_fault(open_point.question, options, ours, depth + 1)
        except DataError as error:
            return error
        return None

    def _further_fault(
        self, question: Question, options: Options, ours: frozenset[str], depth: int
    ) -> DataError | None:
        faults = []
        for answer in question.answers[:MOST_ANSWERS]:
            if depth > _MOST_FURTHER or (fault := self._fault(answer, options, ours, depth)) is None:
                return None
            faults.append(fault)
        return faults[0] if faults else DataError(question.cause)


def _is_given(answer: Answer, options: Options) -> bool:
    return options.get(answer.name) == answer.value
