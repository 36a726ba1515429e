import math

from feederlens.agents.head.estimates import EstimateSchedule

ESTIMATE_S, TICKS = 10, 20_000


def starts(schedule, seconds, news):
    found = []
    for now in seconds:
        schedule.note(news)
        if schedule.due(now):
            found.append(now)
            schedule.start(now)
            schedule.end(TICKS, now + ESTIMATE_S)
    return found


def test_sums_alone_bring_estimates_ever_more_seldom_until_the_readings_have_grown():
    schedule = EstimateSchedule()
    # Each takes 10 s, and is followed by a rest of 50, 100, 200, 400, 800 and then always 1,600 s.
    assert starts(schedule, range(5000), math.inf) == [0, 60, 170, 380, 790, 1600, 3210, 4820]
    assert starts(schedule, [5000], TICKS / 100) == [5000]
    assert starts(schedule, range(5001, 5100), math.inf) == [5060]


def test_a_few_readings_wait_an_hour_and_no_news_brings_no_estimate():
    schedule = EstimateSchedule()
    assert starts(schedule, range(0, 9000, 10), 0) == [0]
    assert starts(schedule, range(9000, 15_000, 10), 0.01) == [9000, 12_610]
