"""The long-running process: frames in, results out. docs/service.md lists its promises.

Its clock is `perf_counter`. Before Python 3.13, `monotonic` ticks only 64 times a second on Windows: events
would lose their order, and with it the doubts about counted labels.
"""
