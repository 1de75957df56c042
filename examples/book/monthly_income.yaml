# A year of monthly coupons, which cannot call in the first quarter.
dates: [2027-02-18, 2027-03-18, 2027-04-19, 2027-05-18,
        2027-06-18, 2027-07-19, 2027-08-18, 2027-09-20,
        2027-10-18, 2027-11-18, 2027-12-20, 2028-01-18]
coupon: 0.8%
coupon_barrier: 70%
memory: true
first_call: 3
trigger: 100%
barrier: 70%
