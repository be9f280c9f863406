"""The S-learner: what each extra unit of spend causes, from history and experiments."""
