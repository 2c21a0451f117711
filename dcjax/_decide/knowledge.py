"""What a run is worth to a design: the knowledge gradient (Frazier et al., 2009), from joint draws of the quantities.

Each level adds a part to a quantity's error. A run shows that part at its own input, and by regression at the others.
"""

import numpy as np
from jaxtyping import Bool, Float

from dcjax._decide.designs import Survey, Task, log_feasibility
from dcjax._runtime.arrays import ratio, root
from dcjax._uq.draws import JOINT_DRAWS, column_levels, evaluate, joint_normals

Draws = Float[np.ndarray, "draws m quantities"]


class Knowledge:
    """Of some designs, as runs are added in thought. In each draw the runs turn out differently."""

    def __init__(
        self,
        task: Task,
        designs: Survey,
        used: list[int],
        chances: Float[np.ndarray, "levels m"],
        rng: np.random.Generator,
    ) -> None:
        emulator, x = task.emulator, designs.x
        normals, levels = joint_normals(emulator, x, rng), column_levels(emulator)
        whole = evaluate(emulator, task.quantities, x, normals, rng.integers(2**31, size=JOINT_DRAWS))
        # One seed for all draws holds still what no run would show.
        up_to = [evaluate(emulator, task.quantities, x, normals * (levels <= f), np.zeros(JOINT_DRAWS)) for f in used]
        parts = np.diff(up_to, axis=0, prepend=0)
        self.errors: Float[np.ndarray, "levels draws m quantities"] = parts - parts.mean(1, keepdims=True)
        self.means: Draws = np.broadcast_to(whole.mean(0), whole.shape)
        self.variance, self.ceiling, self.success = whole.var(0), designs.ceiling, chances.copy()

    def _shifts(self, new: Bool[np.ndarray, " levels"], index: int) -> Float[np.ndarray, "levels draws m quantities"]:
        """How each new run at one design moves the means of all."""
        seen = self.errors[:, :, index] * new[:, None, None]
        slopes = ratio(np.einsum("fsq,fsmq->fmq", seen, self.errors), np.sum(seen**2, axis=1)[:, None])
        return seen[:, :, None] * slopes[:, None]

    def _merits(self, shift: Draws) -> Float[np.ndarray, "draws m"]:
        """Of designs that run to the end."""
        means, deviation = self.means + shift, root(self.variance - np.mean(shift**2, axis=0))
        return np.exp(log_feasibility(means, deviation)) * np.maximum(self.ceiling - means[..., 0], 0)

    def gains(self, done: Bool[np.ndarray, "levels m"]) -> Float[np.ndarray, "levels m"]:
        """By how much the best merit is expected to rise, after the runs up to each level at each design."""
        now = self._merits(np.zeros_like(self.means)) * self.success[-1]
        chosen, gains = (np.arange(len(now)), now.argmax(1)), np.zeros(done.shape)
        for index in range(now.shape[1]):
            own = np.arange(now.shape[1]) == index
            # Each gain is over the design that would be chosen without the run, which takes out most of the noise.
            crashed = now * ~own
            if_crashed = np.mean(crashed.max(1) - crashed[chosen])
            for step, shift in enumerate(np.cumsum(self._shifts(~done[:, index], index), axis=0)):
                chance = self.success[step, index]
                merits = self._merits(shift) * np.where(own, ratio(self.success[-1], chance), self.success[-1])
                gains[step, index] = chance * np.mean(merits.max(1) - merits[chosen]) + (1 - chance) * if_crashed
        return gains

    def add(self, new: Bool[np.ndarray, " levels"], index: int) -> None:
        """Condition on some runs at one design, as if they succeed."""
        shifts = self._shifts(new, index)
        self.errors -= shifts
        self.means, self.variance = self.means + shifts.sum(0), self.variance - np.mean(shifts.sum(0) ** 2, axis=0)
        self.success[:, index] = ratio(self.success[:, index], self.success[new, index].min()).clip(max=1)
