# cloud for european_option, asian_option, phoenix and a payoff of your own that jumps;
# mlp for the semilinear problems; else mc.
name: auto
