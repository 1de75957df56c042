# A worst-of phoenix with memory, whose trigger steps down.
dates: [2027-03-22, 2027-06-22, 2027-09-22, 2027-12-22,
        2028-03-22, 2028-06-22, 2028-09-22, 2028-12-22]
coupon: 2.25%
coupon_barrier: 70%
memory: true
first_call: 2
trigger: 100%
step_down: 2.5%
barrier: 60%
payment_lag: 5
