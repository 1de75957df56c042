# The problem's own optimizer, with these keys where it has them.
name: auto
lr: null
damping: null
momentum: null
eps: null
block: null
