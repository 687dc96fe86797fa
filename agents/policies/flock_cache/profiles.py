"""A site's profile: three numbers from which others can tell whether it would keep an item."""

from edgeflock.model.arrays import Floats
from edgeflock.model.kernel import inner_kernel

BY_BYTE, BY_REQUEST, THRESHOLD = range(3)
"""What the only copy of an item saves there for each pooled request, in the score's two parts,
and what a byte must be worth there to be kept."""
PROFILE = 3
LEAST_SIZE = 1e-9


@inner_kernel
def surplus(profile: Floats, rate: float, size: float) -> float:
    """How far above the site's threshold the only copy of an item would be."""
    saving = profile[BY_BYTE] + profile[BY_REQUEST] / max(size, LEAST_SIZE)
    return float(rate * saving - profile[THRESHOLD])
