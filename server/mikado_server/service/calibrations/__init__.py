"""Which calibrations are active, and how they are fitted, changed and saved while frames go on."""
