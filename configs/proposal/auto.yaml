# mlp for the semilinear problems, cloud for a payoff of your own that jumps, else mc.
name: auto
