# The first fifth of a fall is absorbed.
dates: [2027-04-06, 2027-07-06, 2027-10-06, 2028-01-06,
        2028-04-06, 2028-07-06]
coupon: 1.5%
first_call: 2
trigger: 100%
buffer: 20%
