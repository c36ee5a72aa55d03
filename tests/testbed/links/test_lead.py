from testbed.config.radio import Radio
from testbed.links.iq.lead import Lead

RADIO = Radio(adaptive_lead=True, lead_s=0.3, buffer_s=0.0256)
GIVEN, SPARE = 600_000, 76_800  # samples: `lead_s`, and a buffer and a half


def after(needs, radio=RADIO):
    lead = Lead(radio, real_time=True)
    for need in needs:
        lead.measured(GIVEN, GIVEN - need)
    return lead


def test_the_lead_follows_what_recent_bursts_needed_but_not_one_outlier():
    assert after([200_000]).samples == GIVEN
    assert after([200_000, 250_000, 210_000]).samples == 250_000 + SPARE
    assert after([200_000] * 12 + [900_000]).samples == 200_000 + SPARE
    assert after([200_000] * 12 + [900_000] * 2).samples == 900_000 + SPARE
    assert after([900_000] * 5 + [200_000] * 16).samples == 200_000 + SPARE


def test_a_fixed_lead_only_doubles_after_a_late_burst_and_comes_back():
    lead = after([200_000] * 5, Radio())
    assert [lead.lengthen() for _ in range(6)] == [True] * 5 + [False]
    lead.new_round()
    assert lead.samples == 16 * GIVEN
