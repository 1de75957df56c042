# The weighted mean over M points, with the weights learned too.
name: weighted
