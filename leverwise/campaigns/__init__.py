"""Campaigns within levers. The outcome sets each lever's level, and its platform shares that out.

    running        which campaigns still run, and each one's share of its lever's money
    reports        how each one's reported return compares with its neighbours'
    trust          how far the outcome bears those comparisons out
    sharing        amounts in proportion, within bounds and in whole cents
    exaggeration   what each platform reports, over what its lever truly adds

Nothing here knows the estimator. A fitted model enters as a few arrays of its returns.
"""
