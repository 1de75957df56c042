# The mean squared norm of the stochastic Lorenz equation: time, alphas, betas, start.
_target_: lrv_lightning.problems.Lorenz
domain: {}  # changes to the box, as NAME: [low, high]
