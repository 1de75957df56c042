# A phoenix with no memory, issued last year.
dates: [2026-09-15, 2026-12-15, 2027-03-15, 2027-06-15,
        2027-09-15, 2027-12-15, 2028-03-15, 2028-06-15]
coupon: 2%
coupon_barrier: 75%
trigger: 100%
barrier: 65%
