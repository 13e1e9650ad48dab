"""From the nodes that a URL names to the variables that become columns."""

import re
from collections import Counter

from asyncua import ua
from asyncua.client.client import Client
from asyncua.common.node import Node
from asyncua.ua.object_ids import ObjectIds
from asyncua.ua.uaerrors import BadNodeIdUnknown, UaStringParsingError

from streams.errors import Unreadable, excerpt
from streams.live.feed import MOST_COLUMNS

NODE_ID = re.compile(r"(?:ns=\d+;|nsu=(?P<namespace>[^;]+);)?(?P<rest>[isgb]=.+)")
PROPERTY = ua.NodeId(ua.Int32(ObjectIds.HasProperty))  # describes a node, and is no reading


async def find_variables(client: Client, wanted: list[str]) -> dict[str, Node]:
    """By browse name, or by id where two would share a name."""
    found: dict[Node, str] = {}
    for text in wanted:
        try:
            node = await _locate(client, text)
            if await node.read_node_class() == ua.NodeClass.Variable:
                found[node] = name = (await node.read_browse_name()).Name
                await _gather(client, node, f"{name}/", found, {node})
            elif not await _gather(client, node, "", found, {node}):
                raise Unreadable(f"the node {excerpt(text)} holds no variables. Name another.")
        except (BadNodeIdUnknown, UaStringParsingError, ValueError):
            raise Unreadable(
                f"the server has no node {excerpt(text)}. Give an id such as ns=2;s=Heater, or a "
                "path below Objects such as Plant/Heater."
            ) from None
    uses = Counter(["time", *found.values()])
    return {name if uses[name] == 1 else n.nodeid.to_string(): n for n, name in found.items()}


async def _locate(client: Client, text: str) -> Node:
    if parts := NODE_ID.fullmatch(text):
        if parts["namespace"]:
            text = f"ns={await client.get_namespace_index(parts['namespace'])};{parts['rest']}"
        return client.get_node(text)
    node = client.nodes.objects
    for name in text.strip("/").removeprefix("Objects/").split("/"):
        children = {c.BrowseName.Name: c.NodeId for c in await node.get_children_descriptions()}
        if name not in children:
            raise Unreadable(
                f"the server has no node {excerpt(text)}. In place of {excerpt(name)} it has "
                f"{excerpt(', '.join(children), 200)}."
            )
        node = client.get_node(children[name])
    return node


async def _gather(
    client: Client, folder: Node, above: str, found: dict[Node, str], visited: set[Node]
) -> bool:
    """Add the variables below a folder or a variable, and say whether there were any."""
    any_found = False
    for child in await folder.get_children_descriptions():
        node, name = client.get_node(child.NodeId), above + child.BrowseName.Name
        if node in visited or child.ReferenceTypeId == PROPERTY:
            continue
        visited.add(node)
        if child.NodeClass == ua.NodeClass.Variable:
            found[node], any_found = name, True
        if child.NodeClass in (ua.NodeClass.Object, ua.NodeClass.Variable):
            any_found |= await _gather(client, node, f"{name}/", found, visited)
        if len(found) >= MOST_COLUMNS:
            raise Unreadable(f"that makes over {MOST_COLUMNS:,} columns. Name a smaller folder.")
    return any_found
