# The mean squared norm of dX = -X dt + sigma dW: time, start, sigmas.
_target_: lrv_lightning.problems.OrnsteinUhlenbeck
dimension: 2
domain: {}  # changes to the box, as NAME: [low, high]
