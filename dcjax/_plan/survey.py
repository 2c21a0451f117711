"""The first look at the fields: their spans, their gaps, and runs that look failed."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from dcjax._fields.blocks import Reader
from dcjax._fields.sources import Source
from dcjax._fields.span import Span, measure_span
from dcjax._inputs.box import Box
from dcjax._labels.checks import Data
from dcjax._meshes.schema import Schema
from dcjax._plan.failures import failed_runs
from dcjax._plan.gaps import Filler
from dcjax._runtime.reporting import warn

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


def _describe_gaps(level: int, gaps: Float[np.ndarray, " runs"], cells: float) -> str:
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


def survey_levels(
    data: Data, box: Box, schema: Schema, sources: list[Source], several: Sequence[bool], local: bool
) -> tuple[list[Reader], list[Span]]:
    """Readers and their spans: one for all levels if their cells are alike, else one for each level."""
    us = [box.standardise(x) for x in data.xs]
    readers = [Reader(sources, several)] if schema.one_mesh else []
    spans = [measure_span(reader, local) for reader in readers]
    # Pinned cells differ between the levels, and a level's gaps are filled from the one below.
    if not spans or len(us) > 1 and (spans[0].survey.pinned or spans[0].survey.faults.any()):
        readers, spans = [], []
    shared, reports, sound = bool(spans), [], np.zeros(0, bool)
    for f, u in enumerate(us):
        if not shared:
            readers.append(Reader(sources[: f + 1], several[: f + 1]))
            spans.append(measure_span(readers[f], local and f == len(us) - 1))
        survey, starts = spans[-1].survey, readers[-1].starts
        sample, gaps = survey.samples[f], survey.faults[0, starts[f] : starts[f] + len(u)]
        lower_u, lower = (us[f - 1][sound], survey.samples[f - 1][sound]) if f else (u[:0], sample[:0])
        if gaps.any():
            reports.append(_describe_gaps(f, gaps, survey.cells[f]))
            sources[f].fill = Filler(u, sample, us[f - 1] if f else lower_u, survey.samples[f - 1] if f else lower)
            spans[-1] = measure_span(readers[-1], local and f == len(us) - 1)
        sound = ~failed_runs(data.xs[f], u, sample, lower_u, lower)
        if not sound.all():
            _warn_of_failures(f, ~sound)
    if reports:
        warn(
            f"Some runs have gaps: {'; '.join(reports)}. They count where they have values, and the error bars are "
            "wider in the cells that they lack."
        )
    return readers, spans
