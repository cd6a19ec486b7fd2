"""Terms in which a few levels hold most of the information, such as "no fleet" among fleets.

Near a variance of zero only those levels have any credibility, so they alone set the slope there.
They may show nothing while the many small levels differ clearly. A search then stops at zero, and
a test of that slope has no power. Here B is each level's information over the dispersion, v a
relative variance, and z = vB / (1 + vB).
"""

from __future__ import annotations

import numpy as np
import scipy

from hiercred.arrays import Floats

_RUNG = 3.0  # a quadratic's peak lies near enough to one rung to keep three quarters of its height
_DETECTABLE = 12.0  # Σz² at which a variance lies about 2.5 standard errors from zero


def rival_variances(information: Floats, variance: float) -> Floats:
    """Larger variances to try, if a search has ended where only the largest levels count."""
    least = information.sum() / (information @ information)  # gives the largest a z of a half
    if variance > _RUNG**2 * least:
        return np.zeros(0)
    most = min(_RUNG / float(np.median(information)), 1.0)
    return np.exp(np.arange(np.log(_RUNG * max(variance, least)), np.log(most), np.log(_RUNG)))


def complements_for_testing(information: Floats) -> Floats:
    """Each level's 1 - z at the smallest variance that a test could detect."""
    relative = information / information.max()
    target = min(_DETECTABLE, np.count_nonzero(relative > 1e-12) / 4)

    def excess(log_variance: float) -> float:
        z = 1 - 1 / (1 + np.exp(log_variance) * relative)
        return float(z @ z) - target

    return 1 / (1 + np.exp(scipy.optimize.brentq(excess, -30, 30)) * relative)
