"""The simulation methods. Each package lists its own, `registry` gathers them, and `choice` picks one."""
