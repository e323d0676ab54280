"""Time every feature on one thread, beside release 0.1.0 and beside other rivals.

python -m benchmarks.speed [CASE ...] [--list] [--quick] [--no-release]
"""
