# A put on the worst asset: spots, maturity, rate, dividends, vols, correlations, strike.
_target_: lrv_lightning.problems.WorstOfPut
assets: 3  # 2 to 10
domain: {}  # changes to the box, as NAME: [low, high]
