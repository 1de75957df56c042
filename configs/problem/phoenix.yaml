# A worst-of note on three assets with memory coupons, at any day of its life.
_target_: lrv_lightning.problems.Phoenix
domain: {}  # changes to the box, as NAME: [low, high]
