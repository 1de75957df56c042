"""True values, which owe nothing to the learned points, and distances from them."""
