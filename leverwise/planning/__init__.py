"""From a teacher or from curves to a plan, with its intervals, flags and advice."""
