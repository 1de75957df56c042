# Each date has a trigger and a premium of its own, the last included.
dates: [2027-06-08, 2027-12-08, 2028-06-08, 2028-12-08]
trigger: [95%, 90%, 85%, 75%]
premium: [3.5%, 7%, 10.5%, 14%]
barrier: 55%
