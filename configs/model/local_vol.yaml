# The local vol of an SSVI smile: spot, rate, dividend, vol, long_vol, skew, eta.
_target_: lrv_lightning.models.LocalVol
assets: 1
tenors: null  # years, as [0.5,1,2,5]: zero rates zero1, ... in place of rate
cubic: false  # true: priced steps take the local vol from a cubic, which is quicker and less exact
