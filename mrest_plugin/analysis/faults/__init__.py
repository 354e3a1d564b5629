"""Finding faults in an estimator's innovations, and naming them."""

from ...core.pickles import moved_name

__getattr__ = moved_name  # pickles of release 0.1.0 take this folder for a module
