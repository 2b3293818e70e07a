"""What the service and its clients agree on: results, flags and messages. It needs only NumPy and msgpack."""
