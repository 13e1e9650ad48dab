"""From messages to rows, with no network."""

import json
import sys

import pandas as pd
import pytest

import streams
from streams.live import inbox, link, open_sink, timeline
from streams.live.feed import Feed
from streams.live.inbox import Message
from streams.live.payloads import Payloads
from streams.options import Needs, Options
from streams.shaping.feeds import ArrangedFeed
from streams.stream import Stream
from streams.tally import Tally
from tests.live.peers import take

NOON = pd.Timestamp("2024-01-31 12:00", tz="UTC")


class Fed(Stream):
    def __init__(
        self, pattern="plant/#", wait=0.0, mark=None, key=None, strict=False, unit=0, **options
    ):
        saved = json.loads(json.dumps(mark, allow_nan=False))["place"] if mark else {}
        tally = Tally("feed", strict)
        payloads = Payloads(pattern, Options(**options), key, unit)
        self.feed = Feed(payloads, tally, saved, wait, stamp=key == "arrival")
        self.feed.link.up = True
        self.feed.link.close = lambda: None
        super().__init__(self.feed, tally)

    def send(self, *payloads, topic="plant", after=0.0):
        for payload in payloads:
            text = payload if isinstance(payload, str) else json.dumps(payload)
            self.feed.inbox.put(Message(topic, text.encode(), None, NOON.value + int(after * 1e9)))
        return self

    def rest(self):
        rows = (row for table in self.drain() for row in table.to_dict("records"))
        return [{name: cell for name, cell in row.items() if pd.notna(cell)} for row in rows]


@pytest.mark.parametrize(
    "topic, payload, row",
    [
        ("plant", {"Time": 1.01, "T1": "2.5", "on": True}, {"Time": 1.01, "T1": 2.5, "on": 1}),
        ("plant", {"ts": "2024-01-31T13:00+01:00", "a": {"b": 1}}, {"ts": NOON, "a.b": 1}),
        ("plant", {"time": "31.01.2024 12:00"}, {"time": NOON.tz_localize(None)}),
        ("plant", {"T": 20, "y": None, "mode": "auto"}, {"T": 20, "mode": "auto"}),
        ("plant", {"timestamp": 5, "value": 1}, {"timestamp": 5, "value": 1}),
        ("plant/a/b", {"ts": 5, "value": 1, "q": 0}, {"ts": 5, "time": 5, "a/b": 1, "a/b/q": 0}),
        ("plant/y", " +1.5\n", {"y": 1.5, "time": NOON}),
        ("plant/Time", "7", {"Time": 7}),
    ],
)
def test_payloads(topic, payload, row):
    assert Fed().send(payload, topic=topic).rest() == [row]


def test_a_timezone_carries_local_times_through_the_hour_that_comes_twice():
    times = [f"27.10.2024 {clock}" for clock in ("01:30", "02:10", "02:50", "02:30", "03:10")]
    rows = Fed(timezone="Europe/Berlin").send(*({"time": time} for time in times)).rest()
    assert [row["time"] for row in rows] == list(
        pd.date_range("2024-10-26 23:30", periods=5, freq="40min", tz="UTC")
    )


def test_a_date_that_reads_two_ways_needs_the_option():
    assert Fed().send({"time": "01/02/2024 12:00"}).rest() == []
    (row,) = Fed(dayfirst=True).send({"time": "01/02/2024 12:00"}).rest()
    assert row["time"] == pd.Timestamp("2024-02-01 12:00")


def test_the_url_may_name_the_time_or_ask_for_arrival():
    assert Fed(key="k").send({"k": 2}, {"k": 1}, {"t": 0}).rest() == [{"k": 1}, {"k": 2}]
    assert Fed(key="arrival").send({"time": "x", "y": 1}).rest() == [{"time": NOON, "y": 1}]


@pytest.mark.parametrize(
    "payload",
    [
        *["", "online", "[1]", "{}", '{"y": 1', '{"t": null}', '{"t": "soon"}', '{"t": 1e999}'],
        *['{"t": "2024-01-31T12:00Z"}', '{"t": "2024-13-31T12:00Z"}', '{"t": "9999-01-01T12:00"}'],
        pytest.param('{"a":' * 50_000, id="deep"),
        pytest.param({f"y{n}": 0 for n in range(1000)}, id="wide"),
    ],
)
def test_a_malformed_message_is_skipped_or_stops_a_strict_feed(payload):
    stream = Fed().send({"t": 0}, payload, {"t": 1})
    assert stream.rest() == [{"t": 0}, {"t": 1}] and stream.skipped == {"malformed": 1}
    with pytest.raises(streams.StreamError, match="line 2: on 'plant'"):
        take(Fed(strict=True).send({"t": 0}, payload), 2)


def test_signals_at_different_rates_are_aligned_and_put_in_order():
    stream = Fed().send(*({"t": t, "value": t} for t in (2, 0, 1, 1)), topic="plant/y")
    stream.send({"t": 2, "value": 9}, {"t": 0, "value": 8}, topic="plant/u")
    assert stream.rest() == [{"t": 0, "y": 0, "u": 8}, {"t": 1, "y": 1}, {"t": 2, "y": 2, "u": 9}]
    assert stream.skipped == {"duplicate": 1}


def test_bare_numbers_share_a_row_until_one_repeats_or_time_passes():
    stream = Fed(wait=1).send(1, topic="plant/u").send(2, 3, topic="plant/y", after=0.125)
    stream.send(4, topic="plant/u", after=1)
    times = [NOON + pd.Timedelta(seconds=s) for s in (0, 0.125, 1)]
    rows = [{"u": 1, "y": 2}, {"y": 3}, {"u": 4}]
    assert stream.rest() == [row | {"time": t} for row, t in zip(rows, times, strict=True)]


def test_equal_rows_with_no_time_and_unequal_ones_at_one_time_all_count():
    for rows in ([{"y": 1}, {"y": 1}], [{"t": 1, "y": 1}, {"t": 1, "y": 2}]):
        assert Fed().send(*rows).rest() == rows


def test_a_mark_holds_unused_rows_held_rows_and_the_watermark(monkeypatch):
    monkeypatch.setattr(timeline, "MOST_MESSAGES", 2)
    rows = [{"t": t, "y": 1} for t in range(5)]
    stream = Fed(wait=1e6).send(*rows)
    assert next(stream) == rows[0]
    mark = stream.mark()
    stream.send({"t": 4, "u": 7}).rest()
    resumed = Fed(mark=mark).send(*rows, {"t": 1.5})
    assert resumed.rest() == rows[1:]
    assert resumed.skipped == {"duplicate": 5, "late": 1}


def test_nothing_falls_due_while_the_connection_is_down():
    stream = Fed(wait=0.05).send({"t": 1})
    stream.feed.link.up = False
    assert next(stream.tables()).empty
    stream.feed.link.up = True
    assert take(stream.send({"t": 0}), 2)["t"].tolist() == [0, 1]


def test_a_full_queue_drops_and_counts(monkeypatch):
    monkeypatch.setattr(inbox, "MOST_MESSAGES", 3)
    stream = Fed().send(*({"t": t} for t in range(10)))
    assert len(stream.rest()) == 3 and stream.skipped == {"overflow": 7}


def test_pauses_between_attempts_grow_to_a_limit(monkeypatch):
    def refuse():
        raise ConnectionRefusedError

    def pause(seconds):
        pauses.append(seconds)
        if len(pauses) == 9:
            keeper.closing.set()

    pauses, keeper = [], link.Link("feed", refuse)
    monkeypatch.setattr(keeper.closing, "wait", pause)
    keeper._keep_up()
    assert pauses == pytest.approx([0.25, 0.5, 1, 2, 4, 8, 16, 30, 30], rel=0.2)


@pytest.mark.parametrize(
    "url, message",
    [
        ("amqp://ann:s3cret@127.0.0.1/a", "no known kind"),
        ("mqtt://ann:s3cret/x@127.0.0.1/a", "%2F"),
        ("mqtt://ann:12/s3cret@127.0.0.1/a", "%2F"),
        ("mqtt://ann:s3cret", "not of the form"),
        ("mqtt://127.0.0.1:99999/a", "port"),
        ("mqtt://ann:s3cret@127.0.0.1", "a topic"),
        ("mqtt://127.0.0.1/a/#/b", "wildcard"),
        ("mqtt://127.0.0.1/a?password=s3cret", "no option"),
        ("mqtt://127.0.0.1/a?unit=1", "too few"),
        ("mqtt://127.0.0.1/+?unit=a", "unit=1"),
        ("mqtt://127.0.0.1/a?wait=-1", "wait must be"),
        (f"mqtt://127.0.0.1/a?ca={__file__}", "mqtts://"),
        (f"mqtts://127.0.0.1/a?ca={__file__}", "PEM"),
        ("mqtts://127.0.0.1/a?ca=absent.pem", "no file"),
        ("opc.tcp://127.0.0.1", "node="),
        ("opc.tcp://127.0.0.1?node=A&security=Basic128", "Basic256Sha256"),
        ("serial://", "name a port"),
        ("serial:///absent?baud=fast", "whole number"),
        ("serial:///absent?frame=8X1", "8N1"),
    ],
    ids=lambda text: text.replace(__file__, "FILE"),
)
def test_a_wrong_url_is_refused_without_its_password(url, message):
    with pytest.raises(streams.StreamError, match=message) as refusal:
        streams.open(url)
    assert "s3cret" not in str(refusal.value)


def test_a_sink_needs_one_mqtt_topic():
    for url, message in {"serial:///absent": "Use mqtt", "mqtt://127.0.0.1/#": "one topic"}.items():
        with pytest.raises(streams.StreamError, match=message):
            open_sink(url)


@pytest.mark.parametrize(
    "scheme, module, extra",
    [("mqtt", "paho.mqtt.client", "mqtt"), ("opc.tcp", "asyncua", "opcua"), ("serial",) * 3],
)
def test_a_missing_client_is_named_with_its_extra(monkeypatch, scheme, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(streams.StreamError, match=rf'pip install "\.\[{extra}\]"'):
        streams.open(f"{scheme}://")


def passed(stream, times, topic="plant"):
    """The times that leave, when each message has left before the next comes."""
    found = []
    for time in times:
        stream.send({"t": time}, topic=topic)
        stream.feed._absorb(stream.feed.inbox.take(0))
        found += [row["cells"]["t"] for row in stream.feed._timeline.release(0.0)]
    return found


@pytest.mark.parametrize(
    "times, late",
    [
        ([0, 1, 2, 3, 9e9, 5, 6, 7, 8], []),
        ([9e9, 1, 2, 3, 4], []),
        ([0, 9e9, 2, 3, 4, 5], []),
        ([0, 1, 2, 3, 7e9, 8e9, 9e9, 7, 8, 9, 10], []),
        ([0, 1, 2, 3, 12, 5, 6, 7, 8], []),
        ([100, 101, 102, 103, 0, 1, 2, 3], []),
        ([100, 101, 102, 103, 0, 1, 104], [0, 1]),
        ([100, 101, 102, 103, 97, 98, 99, 104], [97, 98, 99]),
    ],
)
def test_a_clock_that_goes_far_back_is_followed_once_three_times_agree(times, late):
    for cut in range(len(times)):
        first = Fed()
        found = passed(first, times[:cut])
        second = Fed(mark=first.mark())
        assert found + passed(second, times[cut:]) == [t for t in times if t not in late]
        assert first.skipped.get("late", 0) + second.skipped.get("late", 0) == len(late)


def test_a_sender_that_always_lags_does_not_take_the_clock_back():
    stream = Fed()
    passed(stream, [100, 101, 102, 103])
    assert passed(stream, [0, 1, 2, 3], "plant/slow") == [] and stream.skipped == {"late": 4}


def test_wild_times_do_not_gather_behind_the_true_ones():
    stream = Fed(wait=1e6).send(*({"t": t} for t in [0, 1, 9e9, 2, 8e9, 7e9, 3, 5e4, 5e4 + 1]))
    assert [row["t"] for row in stream.rest()] == [0, 1, 2, 3, 5e4, 5e4 + 1]
    assert stream.skipped == {"malformed": 3}


def test_messages_that_are_sent_again_across_a_reset_are_used_once(monkeypatch):
    monkeypatch.setattr(timeline, "REMEMBERED", 1)
    stream, times, found = Fed(), [*range(1000, 1050), *range(50)], []
    for end in (40, 90, 100):
        for time in times[:end]:
            message = Message("plant", json.dumps({"t": time}).encode(), is_resent=True)
            stream.feed._absorb([message])
            found += [row["cells"]["t"] for row in stream.feed._timeline.release(0.0)]
        stream = Fed(mark=stream.mark())
    assert found == times


def test_a_backlog_is_not_sorted_across_a_wild_time_or_a_reset():
    times = [9000, 9001, 9002, -9e9, 9003, 0, 1, 2, -8e9, 3]
    stream = Fed(wait=1e6).send(*({"t": t} for t in times))
    assert [row["t"] for row in stream.rest()] == [t for t in times if t >= 0]
    assert stream.skipped == {"late": 2}


def test_a_stray_first_message_does_not_settle_the_kind_of_time():
    stream = Fed().send({"t": "2024-01-31T12:00Z"}, *({"t": t} for t in range(5)))
    assert [row["t"] for row in stream.rest()] == [NOON, 2, 3, 4]


def test_junk_ends_only_a_feed_that_has_had_nothing_else():
    assert Fed().send({"t": 0}, *["{"] * 500, {"t": 1}).rest() == [{"t": 0}, {"t": 1}]
    with pytest.raises(streams.StreamError, match="most rows"):
        Fed().send(*["{"] * 500).rest()


@pytest.mark.parametrize(
    "pattern, unit, topic, payload, row",
    [
        ("p/+", 1, "p/007", {"t": 1, "y": 2, "unit": "K"}, {"t": 1, "y": 2, "unit": "007"}),
        ("p/+/#", 1, "p/a/x/y", {"t": 1, "value": 2}, {"t": 1, "x/y": 2, "unit": "a"}),
        ("p/+/+", 2, "p/y/a", 2, {"time": NOON, "y": 2, "unit": "a"}),
        ("p/+/y", 1, "p/a/y", 2, {"time": NOON, "y": 2, "unit": "a"}),
        ("p/#", 1, "p/a/b", 2, {"time": NOON, "value": 2, "unit": "a/b"}),
    ],
)
def test_a_wildcard_may_name_the_unit(pattern, unit, topic, payload, row):
    assert Fed(pattern, unit=unit).send(payload, topic=topic).rest() == [row]


def test_each_unit_has_its_own_rows_and_clock():
    stream = Fed("+/+", unit=1)
    passed(stream, [9e9, 9e9 + 1], "fast/y")
    stream.send({"t": 1, "value": 1}, {"t": 0, "value": 2}, topic="a/y")
    stream.send({"t": 1, "value": 3}, topic="b/y").send({"t": 1, "value": 4}, topic="a/u")
    stream.send(5, topic="c/y").send(6, topic="d/u").send(7, topic="c/u")
    stream.feed._absorb(stream.feed.inbox.take(0))
    stream.feed._release(-1.0)
    assert Fed("+/+", unit=1, mark=stream.mark()).rest() == [
        {"unit": "a", "t": 0, "y": 2},
        {"unit": "a", "t": 1, "y": 1, "u": 4},
        {"unit": "b", "t": 1, "y": 3},
        {"unit": "c", "time": NOON, "y": 5, "u": 7},
        {"unit": "d", "time": NOON, "u": 6},
    ]


def test_the_tags_of_a_long_feed_are_spread_and_held_for_each_unit():
    needs = Needs(("y", "u"), "t", "unit", held=("u",))
    stream = Fed("+", unit=1, needs=needs)
    for unit, t, tag, value in [("a", 0, "u", 1), ("b", 0, "u", 2), ("a", 1, "y", 3)]:
        stream.send({"t": t, "tag": tag, "value": value}, topic=unit)
    (table,) = ArrangedFeed(stream.feed, Options(needs=needs), Tally("feed", False)).drain()
    assert table[["unit", "t", "u"]].values.tolist() == [["a", 0, 1], ["a", 1, 1], ["b", 0, 2]]
