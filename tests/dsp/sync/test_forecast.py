import numpy as np
import pytest

from dsp.sync.tracks import Track, best_filter, new_filters

GAP_S = 0.6


def forecast_errors(rates):
    filters, errors = new_filters(rates[0]), []
    for rate in rates[1:]:
        believed = best_filter(filters)
        errors.append(rate - believed.rate - believed.drift * GAP_S)
        for each in filters:
            each.update(GAP_S, rate)
    return np.sqrt(np.mean(np.square(errors[10:])))


def test_noise_is_averaged_rather_than_extrapolated():
    rates = 2e-5 + 1e-9 * np.random.default_rng(0).standard_normal(400)
    assert forecast_errors(rates) < 1.45e-9  # a line through the last two would leave √6 of it


@pytest.mark.parametrize("period_s", [60, 600])
def test_a_wandering_crystal_is_followed_closely(period_s):
    rates = 1e-6 * np.sin(2 * np.pi * GAP_S * np.arange(400) / period_s)
    assert forecast_errors(rates) < 1.3 * np.sqrt(np.mean(np.diff(rates, 2) ** 2))


def test_without_filters_the_forecast_is_a_line_through_two_measurements():
    track = Track(0.0, 0.0, anchor=0.0, offset=0.0, uncertainty=None)
    for second, rate in enumerate([1e-6, 5e-6, 4e-6]):
        track.update_linear(second * 1e6, 0.0, rate - track.rate_at(second * 1e6), 1e6)
    assert track.rate_at(2.5e6) == pytest.approx(3.5e-6)
