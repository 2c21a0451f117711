"""The first look at the fields: their spans, their gaps, and runs that look failed."""

from collections.abc import Sequence

import numpy as np

from dcjax.blocks import Reader
from dcjax.box import Box
from dcjax.checks import Data
from dcjax.failures import failed_runs
from dcjax.gaps import Filler
from dcjax.host import warn
from dcjax.schema import Schema
from dcjax.sources import Source
from dcjax.span import Span, Survey, measure_span

MOST_NAMED = 10


def _warn_of_failures(level: int, failed: np.ndarray) -> None:
    runs = np.flatnonzero(failed)
    named = ", ".join(f"run {run}" for run in runs[:MOST_NAMED])
    named += f" and {len(runs) - MOST_NAMED} more" if len(runs) > MOST_NAMED else ""
    warn(
        f"level {level}, {named} may have failed: the values look like filler or a diverged solver, and lie far from "
        "what the other runs predict. They are fitted as they are. Repeat or remove such a run, "
        "or put NaN where it failed."
    )


def _describe_gaps(level: int, survey: Survey) -> str:
    gaps, cells = survey.gaps[level], survey.cells[level]
    if len(empty := np.flatnonzero(gaps == cells)):
        raise ValueError(
            f"level {level}, run {empty[0]} has no values ({len(empty)} of its runs have none); "
            "repeat or remove such runs."
        )
    share = gaps.sum() / (cells * len(gaps))
    return (
        f"level {level} lacks {100 * share:.3g}% of its values, in {np.count_nonzero(gaps)} of {len(gaps)} runs "
        f"(most in run {gaps.argmax()})"
    )


def survey_levels(data: Data, box: Box, schema: Schema, several: Sequence[bool]) -> tuple[list[Reader], list[Span]]:
    """Readers and their spans: one for all levels if their cells are alike, else one for each level."""
    us = [box.standardise(x) for x in data.xs]
    sources: list[Source] = []
    for y, mesh in zip(data.ys, schema.meshes, strict=True):
        sources.append(Source(y, mesh, sources[-1] if sources else None))
    shared = None
    if schema.one_mesh:
        readers = [Reader(sources, several)]
        span, shared = measure_span(readers[0])
        spans = [span]
    if shared is None or len(us) > 1 and (shared.pinned or any(gaps.any() for gaps in shared.gaps)):
        shared, readers, spans = None, [], []
    reports, sound = [], np.zeros(0, bool)
    for f, u in enumerate(us):
        if shared is None:
            readers.append(Reader(sources[: f + 1], several[: f + 1]))
            span, survey = measure_span(readers[f])
            spans.append(span)
        survey = shared or survey
        sample = survey.samples[f]
        lower_u, lower = (us[f - 1][sound], survey.samples[f - 1][sound]) if f else (u[:0], sample[:0])
        if survey.gaps[f].any():
            reports.append(_describe_gaps(f, survey))
            sources[f].fill = Filler(u, sample, us[f - 1] if f else lower_u, survey.samples[f - 1] if f else lower)
            spans[-1] = measure_span(readers[-1])[0]
        sound = ~failed_runs(data.xs[f], u, sample, lower_u, lower)
        if not sound.all():
            _warn_of_failures(f, ~sound)
    if reports:
        warn(
            f"Some runs have gaps: {'; '.join(reports)}. They count where they have values, and the error bars are "
            "wider in the cells that they lack."
        )
    return readers, spans
