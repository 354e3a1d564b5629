"""The errors and the warning that this package raises."""


class MrestError(Exception):
    """Base of every error raised by this package."""


class InputError(MrestError, ValueError):
    """An argument or a setting was refused. The estimator is as it was before the call."""


class LateMeasurementError(InputError):
    """A reading's sample time lies before the history that the estimator has kept."""


class CheckpointError(InputError):
    """A saved state is damaged, too new, or from a differently configured estimator."""


class ModelError(MrestError):
    """A model function gave a result that cannot be used, such as NaN."""


class SolverError(MrestError):
    """An optimisation problem could not be solved."""


class MrestWarning(UserWarning):
    """Category of every warning issued by this package."""
