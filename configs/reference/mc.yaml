# Targets from random draws.
name: mc
samples: null  # the M of a target; pairs if antithetic
antithetic: null  # when the proposal is
level: null  # for euler, mlmc and mlp: the level of a target
shared: true  # false draws anew for each contract, as the paper does
