# A null takes the default that suits the problem and the proposal. metrics.json records it.
defaults:
  - _self_
  - problem: worst_of_put
  - model: null
  - proposal: auto
  - reference: auto
  - init: sobol
  - optimizer: auto
  - schedule: quadratic
  - device: auto
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/help: lrv

model: null  # of a path problem, in place of its own: choose from the group
M: null  # the size of the learned set; each proposal's file says what it counts
tolerance: null  # in place of M: the L2 error to reach, with the cheapest pricer
max_M: null  # limits on the search for it
max_seconds: null
steps: null
rule_steps: null  # of the exercise rule, which is learned first if the payoff has one: usually 2000
batch_size: null  # contracts a step, on each process
edge_share: null  # of each batch, moved to faces and corners: usually 0.25; 0 in the paper's four
seed: 0
backend: auto  # fused, torch, or auto: fused wherever it can run
dtype: null  # float32 or float64, for the samples and the work done on each

test_size: null  # unseen contracts to measure on: 16384 by a formula, 1024 by simulation
measure_greeks: true  # against the formula or a larger simulation; up to a fifth of the time
baselines: [mc, sobol]  # always these; also antithetic_mc, plain_sobol, antithetic_sobol, network
network:  # the GELU baseline
  layers: 3
  width: 128
  lr: 0.01
  steps: null  # as many as the run

trainer:
  devices: 1  # processes, or GPUs
  checkpoint_seconds: 15
  progress: true

resume: null  # a run's folder; or true, to continue whatever this job's folder holds
overwrite: false  # whether a new run may replace the one in its folder

hydra:
  run:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
  sweep:
    dir: outputs/${now:%Y-%m-%d}/sweep-${now:%H-%M-%S-%f}
  output_subdir: null  # .hydra is written later, once the folder is known to be free
  hydra_logging:
    handlers:
      console:
        stream: ext://sys.stderr
    loggers:
      matplotlib:
        level: WARNING  # it announces its font cache on the first run
  callbacks:
    sweep_folder:
      _target_: lrv_lightning.cli.train.SweepFolder
