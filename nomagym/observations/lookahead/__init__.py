"""The per-tone observation, which looks ahead. No reward depends on anything here.

`merit` scores the tones once a TTI, `plans` keeps each cluster's plan up to date, `features` and
`leftover` write the rows, and `stepping` does these in turn. `state` is what they keep.
"""
