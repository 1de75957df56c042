# torch.optim.Adagrad.
name: adagrad
lr: null
eps: null  # tiny by default, as gradients shrink with M
