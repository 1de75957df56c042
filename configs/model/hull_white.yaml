# A short rate on a zero curve: zero1, ..., mean_reversion, vol.
_target_: lrv_lightning.models.HullWhite
tenors: [0.5, 1, 2, 3, 5, 7, 10, 15]  # years of the zero rates
