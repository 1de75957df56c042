# Start from random draws, as the paper does.
name: random
