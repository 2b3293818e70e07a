"""How even the traps are: each site's loading, brightness and survival."""
