# Its barrier is watched at every close.
dates: [2027-03-16, 2027-06-16, 2027-09-16]
coupon: 2.4%
trigger: 100%
barrier: 65%
watched: daily
