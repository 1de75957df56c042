# The rate falls as (1 - t)^2 over the run.
name: quadratic
warmup: null  # steps of linear rise; 20 by default
