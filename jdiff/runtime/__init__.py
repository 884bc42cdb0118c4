"""What a fit needs from its process: compiling, the cache, precision, cores, the clock and paths."""
