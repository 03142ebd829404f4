"""Lets the requests that are waiting share one piece of work, off the event loop."""

import asyncio
from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

Question = TypeVar("Question")
Answer = TypeVar("Answer")


class Batches(Generic[Question, Answer]):
    """One batch at a time, which begins after all of its questions were asked.

    `work` runs on a thread, and gives an answer for each question. If it raises, each gets that.
    """

    def __init__(
        self, work: Callable[[Sequence[Question]], Sequence[Answer]], largest: int | None = None
    ) -> None:
        self._work, self._largest = work, largest
        self._waiting: list[tuple[Question, asyncio.Future[Answer]]] = []
        self._worker: asyncio.Task[None] | None = None

    def ask(self, question: Question) -> asyncio.Future[Answer]:
        reply: asyncio.Future[Answer] = asyncio.get_running_loop().create_future()
        self._waiting.append((question, reply))
        if self._worker is None or self._worker.done():
            self._worker = asyncio.create_task(self._answer_all())
        return reply

    async def _answer_all(self) -> None:
        while taken := self._waiting[: self._largest]:
            del self._waiting[: self._largest]
            try:
                answers = await asyncio.to_thread(self._work, [question for question, _ in taken])
            except Exception as error:
                for _, reply in taken:
                    if not reply.cancelled():
                        reply.set_exception(error)
                continue
            for (_, reply), answer in zip(taken, answers, strict=True):
                if not reply.cancelled():
                    reply.set_result(answer)
