"""The model, in plain NumPy. Data flows one way, and the files read best in that order:

    cell.py         one TTI's problem: SNRs, targets and types (queues.py adds packets)
    clustering.py   which devices share tones, and who is decoded first
    power/          each cluster's powers, once an agent has given out the tones
    rates.py        uplink rates under successive interference cancellation
    reward.py       utility, less energy, less penalties; rules.py has its settings
    outcome.py      all of these in turn
    constraints.py  the paper's constraints, as a check on an outcome

`nomagym.engine` works out the same numbers faster, and tests hold the two equal.
"""
