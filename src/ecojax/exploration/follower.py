"""A thread that answers the latest settings, and drops those that the user has left behind."""

import dataclasses
import threading
import time
from collections.abc import Callable
from typing import NamedTuple

from ecojax.core import progress
from ecojax.exploration.answers import Answer, R0_in_words, answer_to, in_words
from ecojax.exploration.dials import Settings, held_off, tuned
from ecojax.exploration.origin import Edition
from ecojax.optimization.solution import Solution

# In seconds: how long the sliders must rest before the full search begins, and how long work may hold up newer work.
_REST, PATIENCE = 0.15, 0.2
# The curves wait for an R0 that takes no longer.
_QUICK = 0.02
# Python's record of warnings belongs to the process, so all pages take turns.
COMPUTING = threading.RLock()


class Question(NamedTuple):
    """Each has a higher `number` than the last."""

    number: int
    edition: Edition
    settings: Settings


class News(NamedTuple):
    """Of the question with this number: an answer, its R0, or how far the work on it has come."""

    number: int
    answer: Answer | None = None
    R0: str | None = None
    progress: str | None = None


class _Superseded(BaseException):
    """No handler of errors may take it for one."""


def answered(question: Question, last: Solution | None = None) -> Answer:
    """Whatever goes wrong is its failure. A model's own code may raise anything."""
    try:
        with COMPUTING:
            problem = tuned(question.edition.problem, question.settings.moved)
            answer = answer_to(held_off(problem, question.settings.off), last)
        return dataclasses.replace(answer, settings=question.settings, tuned=problem)
    except Exception as error:
        return Answer(last is None, failure=in_words(error))


class Follower:
    """It calls `tell` from its own thread."""

    def __init__(self, tell: Callable[[News], None], average: bool | float = False) -> None:
        self._listener, self._average = tell, average
        self._R0_is_quick = False
        self._waiting: Question | None = None
        self._is_stopped, self._changed = False, threading.Condition()
        self._last: tuple[Edition, Solution] | None = None
        self._thread = threading.Thread(target=self._follow, name="ecojax follower", daemon=True)
        self._thread.start()

    def ask(self, question: Question) -> None:
        with self._changed:
            self._waiting = question
            self._changed.notify()

    def stop(self) -> None:
        with self._changed:
            self._is_stopped = True
            self._changed.notify()

    def join(self) -> None:
        self._thread.join()

    def _tell(self, news: News) -> None:
        with self._changed:
            if not self._is_stopped:
                self._listener(news)

    def _has_news(self, within: float | None = 0) -> bool:
        with self._changed:
            return self._changed.wait_for(lambda: self._waiting is not None or self._is_stopped, within)

    def _follow(self) -> None:
        while self._has_news(None) and not self._is_stopped:
            with self._changed:
                question, self._waiting = self._waiting, None
            assert question is not None
            try:
                self._attend_to(question)
            except _Superseded:
                continue

    def _attend_to(self, question: Question) -> None:
        last = self._last[1] if self._last and self._last[0] is question.edition else None
        answer = self._answer(question, last, PATIENCE)
        R0 = self._R0(question, answer) if self._R0_is_quick else None
        self._tell(News(question.number, answer if answer.result is not None or answer.is_final else None, R0))
        if not answer.is_final:
            if self._has_news(_REST * (answer.result is not None)):
                return
            answer = self._answer(question, None, 0)
            self._tell(News(question.number, answer))
        elif isinstance(answer.result, Solution) and not self._has_news():
            # The first move of a slider then finds its code compiled.
            answered(question, answer.result)
        if R0 is None and not self._has_news():
            self._tell(News(question.number, R0=self._R0(question, answer)))

    def _R0(self, question: Question, answer: Answer) -> str | None:
        if not question.edition.has_R0 or answer.tuned is None:
            return None
        with COMPUTING:
            began = time.monotonic()
            words = R0_in_words(held_off(answer.tuned, question.settings.off), self._average)
        self._R0_is_quick = time.monotonic() - began < _QUICK
        return words

    def _answer(self, question: Question, last: Solution | None, patience: float) -> Answer:
        began, heard = time.monotonic(), [""]

        def listen(line: str) -> None:
            """Compiled code serves every question, so that work is never thrown away."""
            elapsed, is_compiling = time.monotonic() - began, "compiling" in line + heard[0]
            heard[0] = line
            if elapsed >= patience and not is_compiling and self._has_news():
                raise _Superseded
            if elapsed > PATIENCE and line:
                self._tell(News(question.number, progress=line))

        with progress.reported_to(listen):
            answer = answered(question, last)
        if isinstance(answer.result, Solution):
            self._last = question.edition, answer.result
        return answer
