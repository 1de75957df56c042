# The Black-Scholes call: spot, maturity, rate, vol, strike.
_target_: lrv_lightning.problems.EuropeanCall
domain: {}  # changes to the box, as NAME: [low, high]
