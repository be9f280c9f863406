"""From the terms and likelihoods to a posterior."""
