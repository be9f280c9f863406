"""A marketplace whose true responses are known, for the demo, tests and benchmarks."""
