# Plain stochastic gradient descent.
name: sgd
lr: null  # by default, from the curvature of the loss at the start
