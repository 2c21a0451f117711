"""The candidates that a level trains and weighs."""

from dataclasses import replace

from dcjax._process.forms import Candidate, Form, UsersForm
from dcjax._process.terms import SMOOTHEST
from dcjax.config import Config

# With few runs, axes are hard to tell apart. Their hyperparameters then have this much of their variance in common.
TIED = 0.75
PAPERS = Candidate("features in kernel", Form(curved_in_features=True, linear_in_features=True))
ALIKE, ROUGH = Candidate("alike", Form(tied=TIED)), Candidate("rough", Form(1.5, tied=TIED))
SEPARATE, SMOOTH = Candidate("separate", Form(), pooled=False), Candidate("smooth", Form())
# With few runs for the inputs, nothing beats a plane whose slopes all have one variance.
RIDGE = Candidate("ridge", Form(tied=0.99, curved=False))
DIRECTED = (
    Candidate("directed", Form(tied=0.5, directed=True)),
    Candidate("directed and rough", Form(2.5, tied=0.5, directed=True)),
)
WITHOUT_PARENTS = (SEPARATE, SMOOTH, ROUGH, RIDGE, *DIRECTED)
# Those of models that were saved in versions 2 and 3.
FORMER = (SEPARATE, SMOOTH, ALIKE, ROUGH)
# The last two are the discrepancy of Kennedy and O'Hagan (2000), which sees only the inputs.
WITH_PARENTS = (PAPERS, Candidate("features in trend", Form(linear_in_features=True, tied=TIED)), ALIKE, ROUGH)


def candidates_for(
    config: Config, has_parents: bool, quick: bool = False, former: bool = False, deaf: bool = False
) -> list[Candidate]:
    """The candidates of a level with, or without, features from below. The `quick` ones are for a trial.

    A `deaf` one ignores the derivatives, so that those of a field that the runs do not resolve can do little harm.
    """
    found = list(WITH_PARENTS if has_parents else FORMER if former else WITHOUT_PARENTS)
    if "directions" in config.without or config.template is not None:
        found = [one for one in found if one not in DIRECTED]
    if "trend" in config.without or config.template is not None:
        found = [one for one in found if one != RIDGE]
    if quick:
        found = [PAPERS, ROUGH]
    elif "averaging" in config.without:
        found = [PAPERS._replace(pooled=False)]
    if config.template is not None:  # It takes the place of all that tells the forms apart on the inputs.
        plain = [(one, replace(one.form, smoothness=SMOOTHEST, tied=0)) for one in found if isinstance(one.form, Form)]
        found = [one._replace(form=UsersForm(form)) for one, form in plain]
    distinct = {(one.form, one.pooled or config.shared): one.name for one in found}
    found = [Candidate(name, form, pooled) for (form, pooled), name in distinct.items()]
    values_alone = Candidate("values alone", found[0].form, heeds_derivatives=False)
    return found + [values_alone] * (deaf and "averaging" not in config.without)
