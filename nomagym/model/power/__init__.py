"""Power rules. Each takes a `ClusterProblem` and returns `budget_share[member, tone]`.

A budget share is the part of a device's power budget that it puts on one tone.

    convex.py          `convex`, the default
    full_budget.py     `equal` and `waterfilling`
    per_tone.py        `per-tone`
    p5.py              `p5`
    linear_program.py  `cvxpy`
    allocation.py      a rule applied to a whole cell, and the checks on a user's own powers
"""
