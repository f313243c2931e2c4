"""The transmission side: `agent.py` handles the messages, and `protocol.py` says what an operator is."""
