"""One step of a run: solving its window, remedies if that fails, and revising the history."""
