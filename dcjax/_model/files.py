"""Writing to a path without harm to what is there."""

import errno
import os
import shutil
import time
import uuid
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import IO

# How long the reader of a named pipe has to open its end.
READER_SECONDS = 5.0


@contextmanager
def _replacing(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` only once it is whole and on the disk."""
    # The target's own name may already be as long as a name can be.
    draft = path.with_name(f".dcjax-{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _pipe(path: Path) -> IO[bytes]:
    """A named pipe, open for writing. A plain `open` would wait for a reader for ever."""
    deadline = time.monotonic() + READER_SECONDS
    while time.monotonic() < deadline:
        try:
            descriptor = os.open(path, os.O_WRONLY | os.O_NONBLOCK)
        except OSError as cause:
            if cause.errno != errno.ENXIO:
                raise
            time.sleep(0.02)
        else:
            os.set_blocking(descriptor, True)
            return os.fdopen(descriptor, "wb")
    raise BrokenPipeError(f"{path} is a named pipe that nothing reads; start its reader first, or save to a file.")


def writing(path: Path) -> AbstractContextManager[IO[bytes]]:
    """An open file for `path`. A regular file is replaced whole, and a pipe is written through."""
    if path.is_fifo():
        return _pipe(path)
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder; pass the path of a file, such as {path / 'model.npz'}.")
    if path.exists() and not path.is_file():
        raise OSError(f"{path} is a device or a socket, which saving would replace; pass the path of a file.")
    path = path.resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"{path} cannot be written, since its folder does not exist; create it first.")
    return _replacing(path)
