"""A lock that never outlives its process."""

import errno
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

if sys.platform == "win32":
    import msvcrt

    def _lock(descriptor: int) -> None:
        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)

else:
    import fcntl

    def _lock(descriptor: int) -> None:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


_HELD = (errno.EAGAIN, errno.EACCES, errno.EDEADLK)


@contextmanager
def locked(path: Path) -> Iterator[bool]:
    """Hold the lock on a file; gives false if another process has it.

    Where the file system has no locks, as Lustre and NFS may not, it goes on without one. A marker
    file in its place would survive a killed job, and block the job that is to finish the work.
    """
    with path.open("ab") as file:
        try:
            _lock(file.fileno())
        except OSError as error:
            free = error.errno not in _HELD
        else:
            free = True
        yield free
