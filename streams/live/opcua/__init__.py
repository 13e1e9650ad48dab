"""Variables of an OPC UA server."""

from streams.live.opcua.subscription import open_feed as open_feed
