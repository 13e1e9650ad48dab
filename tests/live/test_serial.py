import os

import pytest

import streams
from streams.live.inbox import MESSAGE_LIMIT, Inbox
from streams.live.lines import Lines
from streams.tally import Tally
from tests.live.peers import estimates, take, until


class Device:
    """A pseudo-terminal behind a link, as udev makes one for a real port."""

    def __init__(self, link):
        self._link, self.url = link, f"serial://{link}?baud=115200"
        self.plug()

    def plug(self):
        self._end, port = os.openpty()
        self._link.symlink_to(os.ttyname(port))
        os.close(port)

    def unplug(self):
        self._link.unlink()
        os.close(self._end)

    def send(self, text):
        with open(self._end, "wb", closefd=False) as end:
            end.write(text.encode())


@pytest.fixture
def device(tmp_path):
    if not hasattr(os, "openpty"):
        pytest.skip("this system has no pseudo-terminals")
    yield (device := Device(tmp_path / "port"))
    device.unplug()


@pytest.mark.parametrize("form", ["csv", "json"])
def test_the_heater_record_gives_the_files_estimates(device, heater, form):
    with streams.open(device.url) as stream:
        if form == "csv":
            device.send(heater.to_csv(index=False, lineterminator="\r\n"))
        else:
            device.send(heater.to_json(orient="records", lines=True))
        table = take(stream, len(heater))
    assert estimates(table) == estimates(heater) and not stream.skipped


def test_half_a_line_and_no_header(device):
    with streams.open(device.url) as stream:
        assert next(stream.tables()).empty
        device.send("5,7\n1,20.5,7\n2,21.5,7\n")
        assert take(stream, 2)["column2"].tolist() == [20.5, 21.5]
        assert stream.skipped == {"partial": 1} and not stream.open_ended


def test_a_device_that_is_plugged_in_again(device, caplog):
    with streams.open(device.url) as stream:
        device.send("t,y\n0,1.5\n")
        take(stream, 1)
        device.unplug()
        device.plug()
        until(lambda: ": connected" in caplog.text)
        device.send("t,y\n1,2,3,4\n1,2.5\n")
        assert take(stream, 1).to_dict("records") == [{"t": 1, "y": 2.5}]
        assert stream.skipped == {"malformed": 1}


def test_a_port_that_is_not_there(tmp_path):
    with pytest.raises(streams.StreamError, match="list_ports"):
        streams.open(f"serial://{tmp_path}/port")


@pytest.mark.parametrize(
    "quiet, chunks, kept, lost",
    [
        (True, [b"1,2\r", b"\n3,", b"4\r\n"], [b"1,2", b"3,4"], {}),
        (False, [b"1,2\n3,4\n"], [b"3,4"], {"partial": 1}),
        (False, [b"t,T1\n3,4\n5"], [b"t,T1", b"3,4"], {"partial": 1}),
        (True, [b'y": 1}\n{"y": 2}\n'], [b'{"y": 2}'], {"partial": 1}),
        (False, [b'{"y": 2}\n'], [b'{"y": 2}'], {}),
        (True, [b"y\n", b"1" * (MESSAGE_LIMIT + 1), b"1\n2\n"], [b"y", b"2"], {"oversized": 1}),
    ],
)
def test_only_whole_lines_pass(quiet, chunks, kept, lost):
    inbox, tally = Inbox(), Tally("port", strict=False)
    lines = Lines(inbox)
    lines.begin(quiet)
    for chunk in chunks:
        lines.add(chunk)
    lines.end()
    inbox.report(tally)
    assert [line.payload for line in inbox.take(0)] == kept and tally.counts == lost


ESP32 = """ets Jun  8 2016 00:22:57

rst:0x1 (POWERON_RESET),boot:0x13 (SPI_FAST_FLASH_BOOT)
configsip: 0, SPIWP:0xee
mode:DIO, clock div:1
load:0x3fff0030,len:1184
load:0x40078000,len:13260
entry 0x400805e4
"""


@pytest.mark.parametrize(
    "banner", [ESP32, "Booting...\nSensor ready\n", "Logger v1.2\nHello, world\n"]
)
@pytest.mark.parametrize(
    "text, columns",
    [
        ("t,y\n0,1.5\n1,2.5\n", ["t", "y"]),
        ("t y\nStarted\n0 1.5\n1 2.5\n", ["t", "y"]),
        ("0,1.5\n1,2.5\n", ["column1", "column2"]),
        ('{"t": 0, "y": 1.5}\n{"t": 1, "y": 2.5}\n', ["t", "y"]),
        ("t: 0, y: 1.5\nt: 1, y: 2.5\n", ["t", "y"]),
    ],
)
def test_a_boot_banner_is_no_header(device, banner, text, columns):
    with streams.open(device.url) as stream:
        device.send(banner + text)
        table = take(stream, 2)
    assert list(table) == columns and table.values.tolist() == [[0, 1.5], [1, 2.5]]
    assert stream.skipped["banner"] and "malformed" not in stream.skipped
