# @package _global_
# The paper's own recipe (section simul:BSaverageBarrier). `steps=` shortens it, schedule and all.
defaults:
  - override /problem: barrier_put
  - override /reference: mc
  - override /init: random
  - override /optimizer: adam
  - override /schedule: piecewise

steps: 40000
batch_size: 1024
baselines: [mc, sobol, antithetic_mc, plain_sobol, antithetic_sobol]
reference:
  samples: 1024
  antithetic: false
  shared: false
optimizer:
  lr: 0.001
schedule:
  milestones: [0.5, 0.75]
