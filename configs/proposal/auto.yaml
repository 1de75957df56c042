# cloud for european_option, asian_option and phoenix; mlp for the semilinear problems; else mc.
# For a payoff of your own that jumps, a short trial chooses among mc and both rules of cloud.
name: auto
