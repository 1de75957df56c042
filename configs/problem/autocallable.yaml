# A worst-of note on three assets, with four call dates and a knock-in put.
_target_: lrv_lightning.problems.Autocallable
domain: {}  # changes to the box, as NAME: [low, high]
