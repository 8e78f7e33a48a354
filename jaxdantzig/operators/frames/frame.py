"""What the redundant frames on a grid share."""

import numpy as np

from jaxdantzig.operators.grid import GridOperator
from jaxdantzig.support.pytree import pytree
from jaxdantzig.support.scalars import require_in_range


@pytree
class Frame(GridOperator):
    """More atoms than samples, each of norm 1 and with a frequency."""

    @property
    def frequencies(self) -> np.ndarray:
        """Each atom's absolute frequency, in cycles per sample."""
        raise NotImplementedError

    def frequency_weights(self, power: float = 1.0) -> np.ndarray:
        """Weights with mean 1 that grow as a power of the frequency, as pictures need.

        A photograph's amplitudes fall about as 1 / frequency, which the default power matches.
        A lower one takes the solver fewer steps.
        """
        require_in_range(power, "power", at_least=0)
        frequencies = self.frequencies
        # Half of the lowest frequency keeps the constant atoms from being free.
        weights = (frequencies + np.min(frequencies, where=frequencies > 0, initial=1) / 2) ** power
        return weights / weights.mean()
