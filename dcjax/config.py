"""The settings of a fit."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Integral, Real
from typing import Any

import jax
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


def _is_float(leaf: Any) -> bool:
    return isinstance(leaf, float) or hasattr(leaf, "dtype") and jax.dtypes.issubdtype(leaf.dtype, np.floating)


@dataclass(frozen=True, eq=False)
class Template:
    """A user's kernel as a static value. Two are equal if their structures and leaves are."""

    kernel: Any

    def __post_init__(self) -> None:
        if isinstance(self.kernel, type) or not callable(self.kernel):
            raise TypeError(
                f"kernel is {self.kernel!r}; pass an instance of a pytree, such as a NamedTuple, whose "
                "__call__(a, b) gives the matrix between two sets of points."
            )
        for leaf in jax.tree.leaves(self.kernel):
            if isinstance(leaf, jax.core.Tracer) or _is_float(leaf) and not np.isfinite(leaf).all():
                raise ValueError(f"kernel has the leaf {leaf}; give it finite starting values that are not traced.")
            if callable(leaf) and any(map(_is_float, getattr(leaf, "__dict__", {}).values())):
                raise TypeError(
                    f"{type(leaf).__name__} is no pytree, so its numbers could not be trained; make it a NamedTuple, "
                    "or register it with jax.tree_util.register_dataclass."
                )

    @property
    def name(self) -> str:
        """Of its class, or of the function that it is."""
        return getattr(self.kernel, "__name__", type(self.kernel).__name__)

    @property
    def values(self) -> list[np.ndarray]:
        """Its hyperparameters."""
        return [np.asarray(leaf, float) for leaf in jax.tree.leaves(self.kernel) if _is_float(leaf)]

    def filled(self, values: Sequence[Any]) -> Any:
        """The kernel with other hyperparameters."""
        remaining = iter(values)
        return jax.tree.map(lambda leaf: next(remaining) if _is_float(leaf) else leaf, self.kernel)

    @cached_property
    def _key(self) -> tuple:
        leaves, structure = jax.tree.flatten(self.kernel)
        arrays = [np.asarray(leaf) for leaf in leaves]
        # Structures of different dataclasses can compare equal, though their hashes differ.
        return structure, hash(structure), *((one.shape, _is_float(one), *one.ravel().tolist()) for one in arrays)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Template) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)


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
        kernel: Your own kernel on the inputs, in place of the built-in ones: a pytree whose `__call__(a, b)` gives the
            matrix between points of shape `(n, inputs)` and `(m, inputs)`, in your units. Its float leaves are
            trained, from the values they have. dcjax adds the amplitude, the noise and the lower levels.
    """

    rank: Rank | Sequence[Rank] = 32
    shared: bool = False
    max_iterations: int = 100
    sparse_above: int = 1024
    inducing: int = 512
    without: Sequence[str] = ()
    kernel: Any = field(default=None, compare=False)
    template: Template | None = field(default=None, init=False, repr=False)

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
        object.__setattr__(self, "template", None if self.kernel is None else Template(self.kernel))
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
