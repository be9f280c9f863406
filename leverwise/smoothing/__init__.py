"""The student: each city's monotone, concave B-spline, distilled from the estimator."""
