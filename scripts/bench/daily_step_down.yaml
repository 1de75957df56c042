# Eight quarters with a falling trigger, coupons with memory, and a barrier on daily closes.
dates: [0.25, 0.5, 0.75, 1, 1.25, 1.5, 1.75, 2]
coupon: 2
coupon_barrier: 70
memory: true
first_call: 2
trigger: 100
step_down: 2.5
barrier: 65
watched: daily
