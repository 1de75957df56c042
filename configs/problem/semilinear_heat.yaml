# The heat equation with a nonlinearity: time, point.
_target_: lrv_lightning.problems.SemilinearHeat
dimension: 10
equation: allen_cahn  # or sine_gordon
domain: {}  # changes to the box, as NAME: [low, high]
