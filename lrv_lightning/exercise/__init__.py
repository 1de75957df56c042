"""Early exercise: the choice that a payoff may return, and the frozen rule that makes it."""
