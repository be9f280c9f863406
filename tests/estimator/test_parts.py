"""Four parts of the paper, each on a case that goes worse without it."""

from benchmarks import parts


def test_the_network_finds_what_no_linear_term_holds():
    captured, without = parts.network(0, cities=40, weeks=78)
    assert captured > without + 0.05


def test_the_positional_encoding_tells_a_yearly_peak_from_the_lever_that_is_saved_for_it():
    captured, without = parts.positional_encoding(0, cities=9)
    assert captured > without + 0.1


def test_the_slope_penalty_follows_tests_that_the_estimator_has_not_seen():
    captured, without = parts.slope_penalty(0)
    assert captured > without + 0.1


def test_the_adaptive_grid_beats_a_regular_one_with_more_nodes():
    error, regular = parts.grid_adaptivity(0)
    assert error < regular / 3
