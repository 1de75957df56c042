# torch.optim.Adamax.
name: adamax
lr: null
eps: null  # tiny by default, as gradients shrink with M
