"""The live monitor. It is internal: users reach it through `mikado monitor`.

The `workers`, threads that know no Qt, count the results and prepare the images. The window in `views`
hands them a `Choice` and draws what they last made, so it never waits for them or for the service.
"""
