# The issuer chooses when to call.
dates: [2027-04-13, 2027-07-13, 2027-10-13, 2028-01-13]
coupon: 2.6%
coupon_barrier: 70%
call: issuer
barrier: 65%
