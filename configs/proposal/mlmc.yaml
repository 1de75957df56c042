# Multilevel Monte Carlo: M paths on the coarsest level, half as many on each finer one.
name: mlmc
level: 5  # the finest, of 2^level steps
coarsest: null  # the first level that the problem can bear
