# A one-year reverse convertible that its issuer may call, with a barrier on daily closes.
dates: [2027-03-22, 2027-06-21, 2027-09-21, 2027-12-21]
coupon: 2.5%     # on each date, whatever the assets do
call: issuer
first_call: 1
barrier: 70%
watched: daily
strike: 100%
spread: 40bp     # the issuer's, added in discounting
