"""The fitting functions, by the name that a fit or a user gives them."""

from collections.abc import Callable

from hiercred.models.classical.crossed import crossed
from hiercred.models.classical.hierarchical import hierarchical
from hiercred.models.classical.lmm import lmm
from hiercred.models.classical.regression import regression
from hiercred.models.log_link.glm import glm
from hiercred.models.log_link.glmc import glmc
from hiercred.models.log_link.glmm import glmm
from hiercred.results.fit import Fit

BY_NAME: dict[str, Callable[..., Fit]] = {
    f.__name__: f for f in (hierarchical, crossed, regression, glm, glmc, lmm, glmm)
}
