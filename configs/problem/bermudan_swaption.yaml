# A payer or receiver swaption on 100 with yearly dates, under Hull-White: side, maturity, strike.
_target_: lrv_lightning.problems.BermudanSwaption
exercise_dates: 5  # 1, 2, ... years before the swap's end
domain: {}  # changes to the box, as NAME: [low, high]
