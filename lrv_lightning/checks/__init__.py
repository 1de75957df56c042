"""What can be known without the learned points: true values, and tests of a payoff's claims."""
