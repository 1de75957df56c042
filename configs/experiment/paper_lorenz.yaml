# @package _global_
# The paper's own recipe (section simul:Lorentz). `steps=` shortens it, schedule and all.
defaults:
  - override /problem: lorenz
  - override /reference: mc
  - override /init: random
  - override /optimizer: adam
  - override /schedule: piecewise

steps: 10000
batch_size: 512
baselines: [mc, sobol, antithetic_mc, plain_sobol, antithetic_sobol]
reference:
  samples: 512
  antithetic: null  # exactly when the proposal is
  shared: false
optimizer:
  lr: 0.001
schedule:
  milestones: [0.5, 0.8]
