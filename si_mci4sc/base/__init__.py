"""What every other package stands on: arrays, kernels, threads, parameters, spike trains and stored files.

Nothing here knows of filters or templates. Start at `kernels` before you write a compiled loop.
"""
