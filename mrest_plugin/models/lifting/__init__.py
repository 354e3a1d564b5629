"""Frame-to-frame models of unevenly sampled linear plants."""
