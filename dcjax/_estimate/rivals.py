"""The one rule by which rival models are weighed: candidates, the local link, roots and alignments."""

from typing import Any

import numpy as np
from jaxtyping import Float

from dcjax._runtime.arrays import ratio

# A model's weight falls with this power of its leave-one-out RMSE.
WEIGHT_POWER = 6
# By luck alone, a rival can lower the logarithm of an error on n runs by this over √n.
LUCK = 0.1


def weights_for(errors: Float[Any, " models"]) -> Float[Any, " models"]:
    """Each model's share in their mixture, from their leave-one-out RMSEs."""
    relative = ratio(errors.min(), errors) + (errors == 0)
    return relative**WEIGHT_POWER / (relative**WEIGHT_POWER).sum()


def earns_its_place(error: float, without: float, runs: float, luck: float = LUCK) -> bool:
    """Whether a rival that costs something lowers the leave-one-out RMSE by more than luck would."""
    return bool(error < without * np.exp(-luck / np.sqrt(runs)))
