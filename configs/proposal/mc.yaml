# The mean over M points.
name: mc
