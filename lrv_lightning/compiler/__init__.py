"""From a payoff in PyTorch to machine code: its graph, the graph's passes, and the back ends."""
