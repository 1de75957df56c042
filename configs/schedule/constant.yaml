# The rate stays.
name: constant
warmup: null  # steps of linear rise; 20 by default
