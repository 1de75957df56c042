# It gains from a rise up to a cap, and from a small fall.
dates: [2027-12-10]
buffer: 15%
absolute_return: true
participation: 120%
cap: 125%
