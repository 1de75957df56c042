# M small Gaussian clouds with learned widths: for payoffs that jump, and for smooth Greeks.
name: cloud
rule: null  # moments, the default, smooths each decision; pieces integrates exactly between them
directions: null  # in which a cloud spreads: a number or all; by default, as few as cross every jump
weighted: null  # whether each cloud has a learned weight too; by default for european_option only
basis: null  # those directions, as orthonormal rows; by default found from the payoff
