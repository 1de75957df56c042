# A call or a put with early exercise, under any equity model: kind, maturity, strike.
_target_: lrv_lightning.problems.BermudanOption
exercise_dates: 12  # equally spaced up to the maturity
underlying: best  # or worst, of several assets
time_steps: null  # priced between two dates; null lets the run choose
domain: {}  # changes to the box, as NAME: [low, high]
