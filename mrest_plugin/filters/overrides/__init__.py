"""How `MultirateMixin` records a subclass's own `predict` and `update`, and runs them again."""

from ...core.pickles import moved_name

__getattr__ = moved_name  # pickles of release 0.1.0 take this folder for a module
