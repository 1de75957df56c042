# A three-year phoenix, meant for one asset. Its dates are years from the initial fixing.
dates: [0.5, 1, 1.5, 2, 2.5, 3]
coupon: 3.5
coupon_barrier: 80
memory: true
trigger: [105, 100, 100, 95, 95]   # one for each date but the last
barrier: 70
