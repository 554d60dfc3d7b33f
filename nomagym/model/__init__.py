"""The model, in plain NumPy. Data flows one way, and the files read best in that order:

    cell.py         one TTI's problem: SNRs, targets and types (queues.py adds packets)
    clustering.py   which devices share tones, and who is decoded first
    power/          each cluster's powers, once an agent has given out the tones
    rates.py        uplink rates under successive interference cancellation
    reward.py       utility, less energy, less penalties; rules.py has its settings
    outcome.py      all of these in turn
    constraints.py  the paper's constraints, as a check on an outcome

Grant-free access has no clusters or power rule, and two files of its own:

    links.py        the chance that a packet fails at an SINR; npusch.py has NB-IoT's tables
    receiver.py     which of the packets on a tone are decoded

Real NB-IoT grants have two more, which `nomagym.nb_iot` simulates:

    grants.py       a grant's tones, times and power
    blocks.py       the chance that a block fails, in any format

`nomagym.engine` works out the scheduled model faster, and tests hold the two equal.
"""
