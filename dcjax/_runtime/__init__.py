"""How computations are run: array libraries, compiling, threads, devices, processes and memory."""
