# A phoenix on an equally weighted basket.
dates: [2027-03-10, 2027-06-10, 2027-09-10, 2027-12-10,
        2028-03-10, 2028-06-12, 2028-09-11, 2028-12-11]
underlying: basket
coupon: 1.5%
coupon_barrier: 80%
memory: true
trigger: 100%
barrier: 70%
