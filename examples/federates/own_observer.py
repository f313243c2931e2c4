"""An observer that prints what a feeder drew in each step."""

from joining import STEPS, joined

with joined("onlooker", [], ["feeder-one/report"]) as member:
    for step in range(STEPS):
        member.at(step, 7)
        print(step, member.read("feeder-one/report")["realized_mw"], flush=True)
