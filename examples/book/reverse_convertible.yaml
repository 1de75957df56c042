# A fixed coupon against the risk of a fall.
dates: [2027-04-20, 2027-07-20, 2027-10-20, 2028-01-20]
coupon: 2.5%
barrier: 70%
spread: 40bp
