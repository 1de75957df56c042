# Start from the Sobol design that does best on the problem.
name: sobol
