# It pays no coupon, and a growing premium when it calls.
dates: [2027-07-12, 2028-01-12, 2028-07-12, 2029-01-12,
        2029-07-12, 2030-01-14]
trigger: 100%
premium: 5%
barrier: 60%
