"""The choice of a plan, the measurement of its errors, and the decision to refine or stop."""
