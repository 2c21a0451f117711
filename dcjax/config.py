"""The settings of a fit."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral, Real

import numpy as np

# A configuration without all of these is the paper's model, and so it is without the others too.
FIRST_INGREDIENTS = (
    "scale",
    "whole_field",
    "trend",
    "bend",
    "priors",
    "averaging",
    "selection",
    "calibration",
    "stand_ins",
)
INGREDIENTS = (*FIRST_INGREDIENTS, "directions", "local", "repeats", "root", "alignment")
Rank = int | float


def _checked_rank(rank: object, where: str = "") -> Rank:
    if isinstance(rank, bool) or not isinstance(rank, Real):
        raise TypeError(f"rank{where} is {rank!r}; pass a count such as 8, or a share of variance such as 0.99.")
    if isinstance(rank, Integral) and int(rank) >= 1:
        return int(rank)
    if isinstance(rank, Integral) or not 0 < float(rank) <= 1:
        raise ValueError(f"rank{where} is {rank}; pass a whole number from 1 up, or a share of variance in (0, 1].")
    return float(rank)


@dataclass(frozen=True, kw_only=True)
class Config:
    """The settings of a fit. The defaults are meant to need no tuning.

    Attributes:
        rank: Components at each level: a count, a share of variance, or a sequence with one of these for each level.
            A level gets no more than its runs support.
        shared: Always train one kernel for all the latents of a level.
        max_iterations: The limit on the joint optimisation.
        sparse_above: Levels with more runs than this use inducing points.
        inducing: How many inducing points such a level has.
        without: Ingredients of the default model to switch off: any of `scale`, `whole_field`, `trend`, `bend`,
            `priors`, `averaging`, `selection`, `calibration`, `stand_ins`, `directions`, `local`, `repeats`, `root`
            and `alignment`. The paper's model has none of them.
    """

    rank: Rank | Sequence[Rank] = 32
    shared: bool = False
    max_iterations: int = 100
    sparse_above: int = 1024
    inducing: int = 512
    without: Sequence[str] = ()

    def __post_init__(self) -> None:
        rank: Rank | tuple[Rank, ...]
        if isinstance(self.rank, list | tuple | np.ndarray) and np.ndim(self.rank):
            rank = tuple(_checked_rank(rank, f" for level {f}") for f, rank in enumerate(self.rank))
        else:
            rank = _checked_rank(self.rank)
        for name in ("max_iterations", "sparse_above", "inducing"):
            value = getattr(self, name)
            if not isinstance(value, Integral) or int(value) < 1:
                raise ValueError(f"{name} is {value!r}; pass a whole number from 1 up.")
            object.__setattr__(self, name, int(value))
        without = {self.without} if isinstance(self.without, str) else set(self.without)
        if unknown := without - set(INGREDIENTS):
            raise ValueError(f"without names {sorted(unknown)}; choose from {INGREDIENTS}.")
        if without >= set(FIRST_INGREDIENTS):
            without = set(INGREDIENTS)
        # Plain, hashable values: a model carries its configuration through `jit` and into its file.
        object.__setattr__(self, "rank", rank)
        object.__setattr__(self, "shared", bool(self.shared))
        object.__setattr__(self, "without", tuple(name for name in INGREDIENTS if name in without))

    @classmethod
    def paper(cls, rank: Rank | Sequence[Rank] = 16, *, shared: bool = False, max_iterations: int = 100) -> "Config":
        """The model of Xing, Kirby and Zhe. It needs a nested design and one field shape at all levels."""
        return cls(rank=rank, shared=shared, max_iterations=max_iterations, without=INGREDIENTS)


def ranks_for(config: Config, levels: int) -> tuple[Rank, ...]:
    """The rank asked of each level."""
    if not isinstance(config, Config):
        raise TypeError(f"config is a {type(config).__name__}; pass a dcjax.Config, such as Config(rank=8).")
    if not isinstance(config.rank, Sequence):
        return (config.rank,) * levels
    if len(config.rank) != levels:
        raise ValueError(f"rank has {len(config.rank)} entries for {levels} levels; pass one, or one for each level.")
    return tuple(config.rank)
