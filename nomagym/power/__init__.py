"""Power rules that run in Python. The compiled ones are in `nomagym.kernels`."""
