# The rate drops at milestones, as in the paper.
name: piecewise
warmup: 0
milestones: [0.5, 0.75]  # fractions of the run, so they follow `steps`
factor: 0.1
