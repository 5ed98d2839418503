"""How the spectral route declines a problem."""

from nessfp.errors import ConvergenceError

NOT_FINITE = "the drift or the noise is not finite everywhere that the basis reaches"
TOO_SLOW = "the expansion converges too slowly"


class Refusal(ConvergenceError):
    """The expansion cannot be trusted, for the `reason` given. A grid may still serve."""

    def __init__(self, reason: str) -> None:
        super().__init__(reason)
        self.reason = reason

    def __str__(self) -> str:
        return (
            f"the spectral route cannot be trusted here: {self.reason}; "
            'solve on a grid, by method="fipy" or "chain", or use nf.simulate'
        )
