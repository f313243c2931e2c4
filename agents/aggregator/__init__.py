"""The aggregator: from a feeder's state to an offer, and from the dispatch to set-points.

`agent.py` handles the messages, and `method.py` says what an offer method is. `make_offer` in `volume_method.py` is the
paper's method, step by step, and `make_offer` in `hull_method.py` adds anchors to it.
"""
