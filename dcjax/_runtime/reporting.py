"""Warnings and progress bars."""

import inspect
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from tqdm.auto import tqdm

Item = TypeVar("Item")
QUIET_SECONDS = 2.0
_quiet: ContextVar[bool] = ContextVar("quiet", default=False)


@contextmanager
def quietly() -> Iterator[None]:
    """Without the package's warnings, for a second look at data that has had them. Other threads keep theirs."""
    token = _quiet.set(True)
    try:
        yield
    finally:
        _quiet.reset(token)


def warn(message: str) -> None:
    """A warning that points at the user's own line, however deep in the package it arises."""
    if _quiet.get():
        return
    frame, depth = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] in ("dcjax", "contextlib"):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, stacklevel=depth)


def progress(items: Iterable[Item], label: str, total: int | None = None) -> Iterable[Item]:
    """A bar for a slow loop, on a terminal or in a notebook only."""
    in_notebook = any(base.__module__ == "tqdm.notebook" for base in tqdm.__mro__)
    return tqdm(items, label, total, leave=False, delay=QUIET_SECONDS, disable=False if in_notebook else None)
