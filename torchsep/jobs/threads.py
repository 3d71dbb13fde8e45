"""Reading and writing a long recording on other threads, while the device separates it."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from queue import Full, Queue
from typing import Any, TypeVar

from torchsep import errors

T = TypeVar("T")
R = TypeVar("R")

_WAITING_BLOCKS = 2
_END = object()


@contextmanager
def read_ahead(read: Callable[[], T], count: int) -> Iterator[Iterator[T]]:
    """What `count` calls of `read` give. Each is made while the one before is in use."""

    def with_warnings() -> tuple[T, list[errors.Doubt]]:
        with errors.collecting() as doubts:
            return read(), doubts

    def blocks(pool: Executor) -> Iterator[T]:
        coming = pool.submit(with_warnings)
        for left in reversed(range(count)):
            block, doubts = coming.result()
            coming = pool.submit(with_warnings) if left else coming
            for doubt in doubts:
                errors.warn(*doubt)
            yield block

    with ThreadPoolExecutor(1) as pool:
        yield blocks(pool)


def written_behind(
    write: Callable[[Iterator[T]], R], blocks: Iterable[T], pool: Executor
) -> Future[R]:
    """Make the blocks on this thread, and `write` them in the pool, through a bounded queue.

    An error in making one is raised inside `write`, which then leaves no partial result. An error
    in `write` stops the making.
    """
    queue: Queue[Any] = Queue(_WAITING_BLOCKS)

    def received() -> Iterator[T]:
        while (block := queue.get()) is not _END:
            if isinstance(block, BaseException):
                raise block
            yield block

    def sent(block: object) -> bool:
        while not future.done():
            with suppress(Full):
                queue.put(block, timeout=0.1)
                return True
        return False

    future = pool.submit(lambda: write(received()))
    try:
        sent(all(map(sent, blocks)) and _END)
    except BaseException as error:
        sent(error)
        if not isinstance(error, Exception):  # an interruption
            raise
    return future
