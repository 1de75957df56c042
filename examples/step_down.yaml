# A two-year step-down autocallable with memory. Levels are in percent of the initial fixing.
dates: [2027-03-22, 2027-06-21, 2027-09-21, 2027-12-21,
        2028-03-21, 2028-06-21, 2028-09-21, 2028-12-21]
coupon: 2.25%         # on each date,
coupon_barrier: 70%   # if the worst asset is at or above this,
memory: true          # with those that were missed
call: trigger
first_call: 2
trigger: 100%
step_down: 2.5%       # on each later date
barrier: 60%          # below this at maturity, it repays the worst asset
watched: maturity
payment_lag: 5        # days
