"""Passes from graph to graph that keep the values, or add derivatives to them."""
