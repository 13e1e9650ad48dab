from paho.mqtt.client import CallbackAPIVersion, Client, MQTTv5
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

import streams
from streams.live.bulk_client import CHUNK
from tests.live.peers import take, until


def test_messages_of_every_form_come_whole_and_are_acknowledged(broker):
    """Those with properties or a topic that is not ASCII are left to paho."""
    properties = Properties(PacketTypes.PUBLISH)
    properties.UserProperty = ("made by", "a test")
    forms = [
        (name, qos, own) for name in ("a", "Öfen") for qos in (0, 1) for own in (None, properties)
    ] * 40
    sender = Client(CallbackAPIVersion.VERSION2, protocol=MQTTv5)
    with streams.open(f"{broker.url}/plant/+?unit=1&wait=0.2") as stream:
        sender.connect("127.0.0.1", broker.port)
        sender.loop_start()
        for k, (name, qos, own) in enumerate(forms):
            padding = " " * (2 * CHUNK if k % 101 == 0 else k)
            sender.publish(f"plant/{name}", f'{{"y": {k}{padding}}}', qos, properties=own)
        table = take(stream, len(forms)).sort_values("y")
        until(lambda: broker.log.count("Received PUBACK") == len(forms) // 2)
        sender.disconnect()
        sender.loop_stop()
    assert table["y"].tolist() == [*range(len(forms))]
    assert table["unit"].tolist() == [name for name, _, _ in forms]
