"""MQTT 3.1.1 for the agents. This package moves bytes and knows no physics.

- `topics.py` names each message. `address.py` and `credentials.py` say where the broker is and who we are.
- `client.py` is one connection: paho's client on asyncio's event loop. `size_limit.py` bounds what it reads,
  and `failures.py` puts into words why it ended.
- `link.py` is what an agent holds. It queues messages, and connects again after the waits of `backoff.py`.
- `embedded/` runs a NATS server for the demo, replays and trials.
"""
