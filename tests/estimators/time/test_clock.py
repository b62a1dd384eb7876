import numpy as np
import pandas as pd
import pytest

import gpgraph
from gpgraph import GPGraphWarning, InputError
from gpgraph.data import clock
from tests.reference import close, random_graph

GRAPH = random_graph(3, 0)
AWARE = pd.date_range("2024-10-26 22:00", periods=8, freq="h", tz="Europe/Berlin")  # the clocks go back


def table(times):
    return pd.DataFrame(np.sin(np.arange(3.0 * len(times))).reshape(-1, 3), times)


def stream(times):
    return gpgraph.KrigedKalmanFilter(GRAPH, optimize=False).fit(table(times))


@pytest.mark.parametrize("spell", [str, pd.Timestamp.isoformat, lambda time: pd.Timestamp(str(time))])
def test_two_utc_offsets_are_instants(spell):
    times = AWARE.append(AWARE[-1:] + pd.Timedelta(hours=25))
    spelled = pd.Index([spell(time) for time in times], dtype=object)
    assert clock.elapsed(clock.learn_clock(spelled), None, spelled)[0] == [1] * 8 + [25]
    found = stream(spelled).forecast(2)
    close(found, stream(times).forecast(2))
    assert found.index[0] == times[-1] + pd.Timedelta(hours=1)


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (["2024-10-27 02:00+02:00", "2024-10-27 01:00+01:00"], "twice"),
        (["2024-10-27 02:00+02:00", "2024-10-27 05:00"], "UTC offset"),
    ],
)
def test_times_that_cannot_be_ordered(times, message):
    with pytest.raises(InputError, match=message):
        stream(times)


@pytest.mark.parametrize("aware", [True, False])
def test_a_time_zone_on_one_side_only_is_refused(aware):
    later = pd.Timestamp("2024-11-26", tz=None if aware else "UTC")
    model = stream(AWARE if aware else AWARE.tz_convert(None))
    expected = model.forecast(1)
    for call in (lambda: model.update(pd.Series({0: 1.0}, name=later)), lambda: model.smooth(table([str(later)]))):
        with pytest.raises(InputError, match="time zone"):
            call()
    assert model.forecast(1).equals(expected)


def test_rows_with_no_dates_keep_a_dated_clock_running():
    model = stream(AWARE)
    model.filter(np.ones((2, 3)))
    with pytest.warns(GPGraphWarning, match="not of the same kind"):
        model.update(pd.Series({0: 1.0}, name="27/10/2024"))
    assert model.time_ == AWARE[-1] + pd.Timedelta(hours=3)


@pytest.mark.parametrize(("freq", "stride"), [("M", 2), ("M", 5), ("Q", 2), ("D", 3), ("W", 2), ("Y", 4), ("2M", 1)])
@pytest.mark.parametrize("absent", [[], [2]])
def test_periods_are_followed_at_their_own_stride(freq, stride, absent):
    periods = pd.period_range("2023-01", periods=9 * stride, freq=freq)[::stride]
    assert list(stream(periods[:7].delete(absent)).forecast(2).index) == list(periods[7:])


def test_steps_ahead_hold_what_their_labels_say():
    periods = pd.period_range("2023-01", periods=12, freq="M")[::2]
    model = gpgraph.KernelGraphRegressor(GRAPH, time_kernel="linear").fit(None, table(periods[:4]))
    assert list(model.predict(2).index) == list(periods[4:])
    close(model.predict(2), model.predict(periods[4:]))


@pytest.mark.parametrize(("freq", "zone"), [("2MS", None), ("6ME", None), ("QS-FEB", None), ("W", "Europe/Berlin")])
def test_longer_calendars_survive_an_absent_period(freq, zone):
    times = pd.date_range("2024-01-01", periods=40, freq=freq, tz=zone)
    assert list(stream(times[:20].delete(3)).forecast(20).index) == list(times[20:])
