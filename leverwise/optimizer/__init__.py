"""The best split of a total over cities and levers, by ADMM."""
