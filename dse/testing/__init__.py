"""Instruments that the tests and the benchmarks share. The product itself imports none of them."""
