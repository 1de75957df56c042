# Constant vols: spot, rate, dividend, vol.
_target_: lrv_lightning.models.BlackScholes
assets: 1
tenors: null  # years, as [0.5,1,2,5]: zero rates zero1, ... in place of rate
