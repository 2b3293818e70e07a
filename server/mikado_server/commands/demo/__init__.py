"""`mikado demo`: a simulated experiment, a service and a consumer that scores it."""
