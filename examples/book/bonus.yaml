# A bonus unless the barrier is hit at the end, and all of a rise.
dates: [2027-10-14]
bonus: 8%
barrier: 70%
participation: 100%
