# A call on the arithmetic mean: spot, maturity, rate, dividend, vol, strike.
_target_: lrv_lightning.problems.AsianCall
fixings: 12  # equally spaced, the last at maturity
domain: {}  # changes to the box, as NAME: [low, high]
