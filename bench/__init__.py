"""The benchmarks of lapsefs. README.md gives the method of every row."""
