"""From a day's quotes to the parameters of a model, and to the Greeks that a desk hedges with."""
