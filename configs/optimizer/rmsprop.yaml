# torch.optim.RMSprop.
name: rmsprop
lr: null
eps: null  # tiny by default, as gradients shrink with M
