"""Which column means what. Files and Python inputs are both read by these rules."""
