"""The average of an integrand along one direction, integrated exactly between its jumps.

A cloud is the line `w + u V` for a normal `u` of standard deviation `h`. Along it a barrier or a
trigger is an interval of `u`, and a payoff is a sum of simple formulas on such intervals.
A *level* is a value that does not depend on `u`, and a *flag* is one that is 0 or 1 on each piece.
What has no such form is *approximated* by the line of its mean and its slope over the cloud.

| File | Job |
| --- | --- |
| `intervals` | Intervals whose ends are nodes |
| `formulas` | Sums of `c`, `c u` and `c exp(m + t u)` |
| `piecewise` | Values that are formulas on intervals, and their arithmetic |
| `roots` | The intervals on which one formula lies above a level |
| `solving` | The rewrites that take any comparison to those of `roots` |
| `operations` | The piecewise value of each operation |
| `integrals` | The mean of a piecewise value |
| `rule` | The pass itself |
"""
