"""Let a row's evidence count for less if its claims are larger than the power allows for.

A class with ten times the claim size is noisier than its premium suggests, so that its chance
departures would pass for interactions. A cap that follows the claim tells those sizes.
"""

from __future__ import annotations

import numpy as np

from hiercred.arrays import Floats


def share_that_counts(caps: Floats, means: Floats, power: float) -> Floats:
    """The variance of a row's a is b·size/μ^(p-1), times a constant. A sum has the median size."""
    is_sum = np.isinf(caps)
    sizes = np.where(is_sum, 1.0 if is_sum.all() else np.median(caps[~is_sum]), caps)
    noise = sizes * means ** (1 - power)
    return np.minimum(np.median(noise) / noise, 1.0)
