# The problem's own: mlp for the semilinear ones, else mc.
name: auto
