# A call or a put on a wide box: kind, spot, maturity, rate, dividend, vol, strike.
_target_: lrv_lightning.problems.EuropeanOption
domain: {}  # changes to the box, as NAME: [low, high]
