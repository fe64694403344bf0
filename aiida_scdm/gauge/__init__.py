"""Gauges U(k): how to start one, how to measure its spread, and how to minimize it."""
