# torch.optim.Adadelta.
name: adadelta
lr: null  # by default, from the curvature of the loss at the start
eps: null
