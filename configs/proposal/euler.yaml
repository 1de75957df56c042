# The mean over M Euler-Maruyama paths.
name: euler
steps: 32  # over the box's longest time
