"""Markov chains for a posterior whose modes are known, from BlackJAX.

Each step proposes a jump to an independent draw about the modes, which weighs them against each other. Where that does
not mix, as on a curved ridge, each step also follows the gradient by the no-U-turn sampler.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float, Int

from dcjax._decide.modes import Mode, Problem
from dcjax._runtime.arrays import as_working, softmax
from dcjax._runtime.compiling import compiled
from dcjax._runtime.padding import power_of_two
from dcjax._runtime.processes import on_host
from dcjax._runtime.threads import in_parallel, workers_for

try:
    import blackjax
    from blackjax.adaptation.step_size import dual_averaging_adaptation
except ImportError as cause:
    raise ImportError("dcjax.calibrate needs BlackJAX; install dcjax's `calibrate` extra.") from cause

CHAINS, STEPS = 8, 64
# A mode proposes at these multiples of its size, this often. The prior proposes the rest, and bounds the weights.
SCALES, SHARES = (1.0, 1.8), (0.75, 0.2)
MOST_DOUBLINGS, ACCEPTANCE = 8, 0.85
# The chains have mixed if their R̂ is below the first, and if their draws are worth this many independent ones.
MOST_R_HAT, LEAST_EFFECTIVE = 1.05, 200


class Jumps(NamedTuple):
    """A mixture of Gaussians."""

    log_shares: Float[Any, " k"]
    centres: Float[Any, "k inputs"]
    roots: Float[Any, "k inputs inputs"]
    """Lower triangular."""
    whiteners: Float[Any, "k inputs inputs"]

    def draw(self, key: Array) -> Float[Array, " inputs"]:
        """One."""
        pick, rest = jax.random.split(key)
        k = jax.random.categorical(pick, self.log_shares)
        return self.centres[k] + self.roots[k] @ jax.random.normal(rest, self.centres.shape[1:], self.centres.dtype)

    def log_density(self, u: Float[Array, " inputs"]) -> Float[Array, ""]:
        """Up to a constant."""
        white = jnp.einsum("kij,kj->ki", self.whiteners, u - self.centres)
        log_volumes = jnp.log(jnp.diagonal(self.roots, axis1=1, axis2=2)).sum(1)
        return logsumexp(self.log_shares - log_volumes - jnp.sum(white**2, axis=1) / 2)


def _jumps(modes: list[Mode]) -> Jumps:
    # The masses are rough, so every mode is proposed now and then.
    masses = 0.9 * softmax(np.array([mode.log_mass for mode in modes])) + 0.1 / len(modes)
    parts = [
        (mass * share, mode.centre, scale * np.linalg.cholesky(mode.covariance))
        for mode, mass in zip(modes, masses, strict=True)
        for scale, share in zip(SCALES, SHARES, strict=True)
    ]
    # The prior fills the mixture up to one of a few sizes.
    spare, inputs = power_of_two(len(parts) + 1, 16) - len(parts), len(modes[0].centre)
    parts += [((1 - sum(SHARES)) / spare, np.zeros(inputs), np.eye(inputs))] * spare
    shares, centres, roots = map(np.array, zip(*parts, strict=True))
    return as_working(Jumps(np.log(shares), centres, roots, np.linalg.inv(roots)))


class Chain(NamedTuple):
    """Where one stands."""

    position: Float[Any, " inputs"]
    covariance: Float[Any, "inputs inputs"]
    """The inverse mass matrix of the no-U-turn sampler."""
    step_size: Float[Any, ""]


@compiled("glide")
def _advance(
    problem: Problem, jumps: Jumps, chain: Chain, seed: Int[Array, ""], adapt: Array, glide: bool
) -> tuple[Chain, Float[Array, "steps inputs"]]:
    jump = blackjax.irmh(problem.log_density, jumps.draw, lambda _, to: jumps.log_density(to.position))
    start, update, final = dual_averaging_adaptation(ACCEPTANCE)

    def step(carry: tuple, key: Array) -> tuple[tuple, Array]:
        (state, averages), keys = carry, jax.random.split(key)
        state = jump.step(keys[0], state)[0]
        if glide:
            size = jnp.where(adapt, jnp.exp(averages.log_step_size), chain.step_size)
            nuts = blackjax.nuts(problem.log_density, size, chain.covariance, max_num_doublings=MOST_DOUBLINGS)
            moved, info = nuts.step(keys[1], nuts.init(state.position))
            state = state._replace(position=moved.position, logdensity=moved.logdensity)
            averages = update(averages, info.acceptance_rate)
        return (state, averages), state.position

    carry = jump.init(chain.position), start(chain.step_size)
    (state, averages), draws = jax.lax.scan(step, carry, jax.random.split(jax.random.key(seed), STEPS))
    size = jnp.where(adapt & glide, final(averages), chain.step_size)
    return Chain(state.position, chain.covariance, size), draws


class Draws(NamedTuple):
    """Of all chains, with the worst of their diagnostics."""

    u: Float[np.ndarray, "chains steps inputs"]
    r_hat: float
    effective: float

    @property
    def mixed(self) -> bool:
        """Whether they can be trusted."""
        return self.r_hat < MOST_R_HAT and self.effective >= LEAST_EFFECTIVE


@compiled()
def _diagnostics(u: Float[Array, "chains steps inputs"]) -> tuple[Array, Array]:
    """Of split chains, for the inputs and for their distances from the middle (Vehtari et al., 2021)."""
    halves = u.reshape(2 * len(u), -1, u.shape[2])
    halves = (halves - u.mean((0, 1))) / u.std((0, 1))
    both = jnp.concatenate([halves, abs(halves)], axis=2)
    r_hat, effective = blackjax.diagnostics.potential_scale_reduction(both), blackjax.ess(both)
    return jnp.nan_to_num(r_hat, nan=jnp.inf).max(), jnp.nan_to_num(effective).min()


class _Sampler:
    def __init__(self, problem: Problem, modes: list[Mode], rng: np.random.Generator) -> None:
        self.problem, self.modes, self.rng = problem, modes, rng
        # Chains that start in different modes agree only if they jump between them.
        self.chains = [Chain(modes[k % len(modes)].centre, modes[0].covariance, 0.5) for k in range(CHAINS)]

    def run(self, blocks: int, glide: bool, adapt: bool = False) -> Float[np.ndarray, "chains steps inputs"]:
        jumps, seeds = _jumps(self.modes), self.rng.integers(2**31, size=(blocks, CHAINS), dtype=np.uint32)

        def advance(index: tuple[int, int]) -> np.ndarray:
            chain, seed = as_working(self.chains[index[1]]), seeds[index]
            found = _advance(self.problem, jumps, chain, seed, np.bool_(adapt), glide=glide)
            self.chains[index[1]], draws = jax.tree.map(on_host, found)
            return draws

        def whole_chain(k: int) -> np.ndarray:
            return np.concatenate([advance((block, k)) for block in range(blocks)])

        most = workers_for(self.problem.model.decoder.leading.like)
        return np.array(list(in_parallel(whole_chain, range(CHAINS), "warming up" if adapt else "sampling", most)))

    def _nearest(self, u: Float[np.ndarray, "m inputs"]) -> Int[np.ndarray, " m"]:
        return np.argmin([mode.distances(u) + np.linalg.slogdet(mode.covariance)[1] for mode in self.modes], axis=0)

    def warm_up(self, glide: bool) -> None:
        """Each mode moves towards the draws around it, the further the more of them there are."""
        for k, nearest in enumerate(self._nearest(np.array([chain.position for chain in self.chains]))):
            self.chains[k] = self.chains[k]._replace(covariance=self.modes[nearest].covariance)
        u = np.concatenate(self.run(1, glide, adapt=True)).astype(float)
        nearest, masses = self._nearest(u), softmax(np.array([mode.log_mass for mode in self.modes]))
        for k, mode in enumerate(self.modes):
            own = np.vstack([u[nearest == k], mode.centre])
            distinct = len(np.unique(own, axis=0)) - 1
            trust, centred = distinct / (distinct + 8 * u.shape[1]), own - own.mean(0)
            self.modes[k] = mode._replace(
                centre=trust * own.mean(0) + (1 - trust) * mode.centre,
                covariance=trust * centred.T @ centred / len(own) + (1 - trust) * mode.covariance,
                log_mass=np.log(np.mean(nearest == k) + masses[k]),
            )

    def sample(self, steps: int, thinning: int, glide: bool) -> Draws:
        u = self.run(-(-steps * thinning // STEPS), glide)[:, ::thinning][:, :steps]
        return Draws(u, *map(float, _diagnostics(u)))


def sample_posterior(problem: Problem, modes: list[Mode], count: int, rng: np.random.Generator) -> Draws:
    """At least this many draws, by ever dearer means until the chains have mixed."""
    sampler, steps = _Sampler(problem, list(modes), rng), max(-(-count // (2 * CHAINS)) * 2, 2 * STEPS)
    sampler.warm_up(glide=False)
    draws = sampler.sample(steps, 1, glide=False)
    # Jumps are far cheaper than gradients, so they get a longer run if they came near.
    if not draws.mixed and draws.effective > LEAST_EFFECTIVE / 4:
        sampler.warm_up(glide=False)
        draws = sampler.sample(steps, 4, glide=False)
    for thinning in (1, 3):
        if not draws.mixed:
            sampler.warm_up(glide=True)
            sampler.warm_up(glide=True)
            draws = sampler.sample(steps, thinning, glide=True)
    return draws
