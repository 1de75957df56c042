"""A model on a payoff's dates: the grid of its steps, the simulation, and the path it gives."""
