"""The average of an integrand along one direction, integrated exactly between its jumps.

A cloud is the line `w + u V` for a normal `u` of standard deviation `h`. Along it a barrier or a
trigger is an interval of `u`, and a payoff is a sum of simple formulas on such intervals.

| File | Job |
| --- | --- |
| `intervals` | Intervals whose ends are nodes |
| `formulas` | Sums of `c`, `c u` and `c exp(m + t u)` |
| `piecewise` | Values that are formulas on intervals, and their arithmetic |
| `solving` | From a comparison to the intervals on which it holds |
| `operations` | The piecewise value of each operation |
| `integrals` | The mean of a piecewise value |
| `rule` | The pass itself |
"""
