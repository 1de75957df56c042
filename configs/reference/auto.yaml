# The problem's own targets: its formula if it trains on one, else qmc.
name: auto
samples: null  # the M of a target; pairs if antithetic
antithetic: null  # whichever proves steadier
level: null  # for euler, mlmc and mlp: the level of a target
shared: true  # false draws anew for each contract, as the paper does
