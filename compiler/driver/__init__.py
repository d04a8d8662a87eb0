"""What every method shares: starting runs, sampling, events, delays, time-dependent rates, limits and pausing."""
