# Stochastic variance: spot, rate, dividend, v0, kappa, theta, vol_of_vol, rho.
_target_: lrv_lightning.models.Heston
tenors: null  # years, as [0.5,1,2,5]: zero rates zero1, ... in place of rate
