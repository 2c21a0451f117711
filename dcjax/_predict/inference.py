"""What a model's processes believe at new inputs, for its decoder."""

from typing import Literal

from jaxtyping import Array, Float, PRNGKeyArray

from dcjax._decode.beliefs import Belief, Beliefs, KnownFields, Projection
from dcjax._decode.decoder import Decoder
from dcjax._model.model import Model
from dcjax._predict import latents
from dcjax._predict.latents import Levels, Projections, antithetic, values_per_input
from dcjax._predict.moment_matching import moment_matching
from dcjax._runtime.loops import in_batches

Method = Literal["monte_carlo", "moments", "mean"]
DRAWS = 64


def belief_of(
    levels: Levels,
    u: Float[Array, "m varying"],
    projections: Projections,
    method: Method = "monte_carlo",
    key: PRNGKeyArray | None = None,
    draws: int = DRAWS,
) -> Belief:
    """The joint distribution of the latents of these levels."""
    method = method if len(levels) > 1 else "mean"
    if method == "moments":
        return moment_matching(levels, u, projections)
    normals = antithetic(key, draws, 0 if method == "mean" else len(levels[-1].feature_map), u.dtype)

    def on_rows(rows: tuple[Array, dict[int, Array]]) -> Belief:
        own = {f: Projection(direct, projections[f].overlap) for f, direct in rows[1].items()}
        if method == "mean":
            return latents.plug_in(levels, rows[0], own)
        return latents.monte_carlo(levels, rows[0], own, normals)

    direct = {f: projection.direct for f, projection in projections.items()}
    return in_batches(on_rows, (u, direct), values_per_input(levels, len(normals)))


def beliefs_at(
    model: Model,
    decoder: Decoder,
    x: Float[Array, "m inputs"],
    known: KnownFields | None = None,
    method: Method = "monte_carlo",
    key: PRNGKeyArray | None = None,
    draws: int = DRAWS,
    noise: bool = False,
) -> Beliefs:
    """Of each part that the decoder reads. With `noise` they are about a new run."""
    u = model.box.standardise(x)

    def infer(part: str, level: int, projections: Projections, plug_in: bool = False) -> Belief:
        levels = model.parts[part].levels[: level + 1]
        belief = belief_of(levels, u, projections, "mean" if plug_in else method, key, draws)
        return belief._replace(new_run_at=u) if noise else belief

    return decoder.beliefs(infer, known or {})


def mean_latents(model: Model, x: Float[Array, "m inputs"]) -> Beliefs:
    """With means passed upward, as draws that have no error."""
    return {name: Belief(one.latents) for name, one in beliefs_at(model, model.decoder, x, method="mean").items()}


def normals_for(decoder: Decoder, key: PRNGKeyArray | None = None, draws: int = DRAWS) -> Float[Array, "components _"]:
    """Those that the decoder needs."""
    return antithetic(key, draws, decoder.normals_needed, decoder.like.dtype)
