# A put on the mean of three assets, knocked in when any falls below the barrier.
_target_: lrv_lightning.problems.BarrierPut
domain: {}  # changes to the box, as NAME: [low, high]
