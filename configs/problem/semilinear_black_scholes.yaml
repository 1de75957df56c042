# The Black-Scholes equation with a nonlinearity: time, spots, drifts, vols.
_target_: lrv_lightning.problems.SemilinearBlackScholes
dimension: 10
equation: default_risk  # or log_norm
domain: {}  # changes to the box, as NAME: [low, high]
