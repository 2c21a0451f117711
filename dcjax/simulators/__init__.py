"""The paper's four simulators. Each maps `(runs, inputs)` and a mesh size to recorded fields."""

from dcjax.simulators._burgers import BURGERS_BOUNDS, burgers
from dcjax.simulators._cavity import CAVITY_BOUNDS, cavity
from dcjax.simulators._heat import HEAT_BOUNDS, heat
from dcjax.simulators._poisson import POISSON_BOUNDS, poisson

__all__ = [
    "BURGERS_BOUNDS",
    "CAVITY_BOUNDS",
    "HEAT_BOUNDS",
    "POISSON_BOUNDS",
    "burgers",
    "cavity",
    "heat",
    "poisson",
]
