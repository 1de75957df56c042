"""What a payoff computes: nodes, tracing, derivatives and passes. No machine code."""
