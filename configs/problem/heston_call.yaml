# A call under Heston: spot, maturity, rate, v0, kappa, theta, vol_of_vol, rho, strike.
_target_: lrv_lightning.problems.HestonCall
time_steps: 16  # of the variance
scheme: quadratic_exponential  # or milstein: quicker, but biased where the variance nears zero
domain: {}  # changes to the box, as NAME: [low, high]
