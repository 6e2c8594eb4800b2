"""One writer for each results file, on any file system, with nothing left stuck by a killed job.

The owner holds `flock` on FILE.lock, writes its host and process there, and touches the file
every few seconds. The kernel frees the `flock` of a process that dies. Where `flock` is missing or
does not reach other nodes, as on some Lustre mounts, the touching shows whether the owner lives.
"""

import errno
import fcntl
import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mpipol.errors import InputError

_HEARTBEAT = 3.0  # s
_SILENT_BEATS = 5  # after this many, an owner on another node counts as dead
_PATIENCE = 2.0  # s; the ranks of a killed job take a moment to go


@contextmanager
def write_lock(path: Path) -> Iterator[None]:
    """Be the only writer of `path`, or refuse."""
    path = path.resolve()
    if not path.parent.is_dir():
        raise InputError(f"{path}: the folder {path.parent} does not exist.")
    if path.exists() and not os.access(path, os.W_OK):
        raise InputError(f"{path} is read-only, and is untouched.")
    lock = path.with_name(f"{path.name}.lock")
    descriptor = _acquire(path, lock)
    stop = threading.Event()

    def beat() -> None:
        while not stop.wait(_HEARTBEAT):
            with suppress(OSError):
                os.utime(lock)

    try:
        with writing(path):
            os.ftruncate(descriptor, 0)
            os.write(descriptor, f"{os.uname().nodename} {os.getpid()}".encode())
            os.fsync(descriptor)
        threading.Thread(target=beat, daemon=True).start()
        yield
    finally:
        stop.set()
        with suppress(OSError):
            lock.unlink()
        os.close(descriptor)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Name `path` in the errors of calls that know only a descriptor, such as a full disk's."""
    try:
        yield
    except OSError as error:
        error.filename = error.filename or str(path)
        raise


def _acquire(path: Path, lock: Path) -> int:
    deadline = time.monotonic() + _PATIENCE
    while True:
        try:
            descriptor = os.open(lock, os.O_RDWR | os.O_CREAT, 0o666)
        except OSError as error:
            if error.errno in (errno.EACCES, errno.EROFS, errno.EPERM):
                raise InputError(f"{path}: cannot write in its folder: {error.strerror}.") from None
            raise
        owner = os.pread(descriptor, 256, 0).decode(errors="replace").split()
        with suppress(FileNotFoundError):  # the owner has just finished and removed the lock
            if _is_free(descriptor, lock, owner):
                return descriptor
        os.close(descriptor)
        if time.monotonic() > deadline:
            who = f" (process {owner[1]} on {owner[0]})" if len(owner) == 2 else ""
            raise InputError(f"{path} is locked: another job{who} is writing it.")
        time.sleep(0.1)


def _is_free(descriptor: int, lock: Path, owner: list[str]) -> bool:
    conclusive = owner[:1] == [os.uname().nodename]
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError:
        conclusive = False
    if owner and not conclusive:
        touched = _touched(lock)
        for _ in range(2 * _SILENT_BEATS):
            time.sleep(_HEARTBEAT / 2)
            if _touched(lock) != touched:
                return False
    return os.path.samestat(os.fstat(descriptor), lock.stat())


def _touched(lock: Path) -> int:
    with lock.open("rb") as file:  # opening it gets past a network file system's cache
        return os.fstat(file.fileno()).st_mtime_ns
