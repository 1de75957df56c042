# The mean over M points and their negatives: 2M evaluations.
name: antithetic
