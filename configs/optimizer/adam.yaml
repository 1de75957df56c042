# torch.optim.Adam.
name: adam
lr: null
eps: null  # tiny by default, as gradients shrink with M
