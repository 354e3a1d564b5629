"""Maximum likelihood: `fit`, and `tune_noise` as its case with no parameters."""
