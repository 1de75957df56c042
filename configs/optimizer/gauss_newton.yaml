# Damped Gauss-Newton with momentum, for squared error.
name: gauss_newton
lr: null
damping: null  # relative to the mean diagonal of J J^T
momentum: null
block: null  # contracts in one solve, whose cost grows with their square
