"""A control variate that adds no bias.

Most of a design's variance is the luck of its sample: channels with colliding UEs, and pilot noise that
misleads the estimator. A near-ideal design on the same antennas has the same luck. It is shared by all q
and k, so it can afford many more blocks, which tell how lucky the design's few were.
"""

import numpy as np
from numpy.typing import NDArray

Counts = NDArray[np.int64] | NDArray[np.float64]
MIN_GROUPS = 16  # with fewer, the fitted slope would add more noise than it removes


def controlled(errors: Counts, control: Counts, expected: Counts) -> NDArray[np.float64]:
    """Return errors − β·(control − expected), all [probe, group].

    `control` is on the same blocks as `errors`, and `expected` is its mean from more blocks. Each group's
    slope β is fitted on the other groups. It is then independent of the difference it multiplies, whose
    mean is zero, so the expected count does not change.
    """
    groups = errors.shape[1]
    x, y = control - control.mean(1, keepdims=True), errors - errors.mean(1, keepdims=True)
    covariance = (x * y).sum(1, keepdims=True) - x * y * groups / (groups - 1)
    variance = (x * x).sum(1, keepdims=True) - x * x * groups / (groups - 1)
    return errors - covariance / np.maximum(variance, 1.0) * (control - expected)
