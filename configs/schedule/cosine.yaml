# The rate falls along half a cosine.
name: cosine
warmup: null  # steps of linear rise; 20 by default
