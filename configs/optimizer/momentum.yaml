# torch.optim.SGD with momentum.
name: momentum
lr: null  # by default, from the curvature of the loss at the start
momentum: null
