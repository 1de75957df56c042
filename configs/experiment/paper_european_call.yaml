# @package _global_
# The paper's own recipe (section simul:BS1). `steps=` shortens it, schedule and all.
defaults:
  - override /problem: european_call
  - override /reference: mc
  - override /init: random
  - override /optimizer: adam
  - override /schedule: piecewise

steps: 140000
batch_size: 8192
baselines: [mc, sobol, antithetic_mc, plain_sobol, antithetic_sobol]
reference:
  samples: 4096
  antithetic: true
  shared: false
optimizer:
  lr: 0.1
schedule:
  milestones: [0.142857, 0.285714, 0.428571, 0.571429, 0.714286, 0.857143]
