# @package _global_
# The paper's own recipe (section simul:BSworstPut). `steps=` shortens it, schedule and all.
defaults:
  - override /problem: worst_of_put
  - override /reference: mc
  - override /init: random
  - override /optimizer: adam
  - override /schedule: piecewise

steps: 30000
batch_size: 4096
baselines: [mc, sobol, antithetic_mc, plain_sobol, antithetic_sobol]
reference:
  samples: 8192
  antithetic: false
  shared: false
optimizer:
  lr: 0.001
schedule:
  milestones: [0.5, 0.833333]
