"""The stationary vector by aggregation on many levels, for chains that are large and slow to mix.

`aggregates` groups states along their strong flows, `levels` cycles through the ever coarser chains that
result, `guess` gives the cycles a start, `acceleration` extrapolates them, `run` repeats them, and
`solve` judges the answer.
"""
