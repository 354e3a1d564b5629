"""What all filters share: the history, late readings, retraction, hindsight and stored states."""
