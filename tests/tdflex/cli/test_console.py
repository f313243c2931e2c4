from tdflex.cli.console import Pace


def test_the_time_left_leaves_out_start_up_and_the_steps_of_an_earlier_run():
    now = 0.0
    pace = Pace(lambda: now)
    assert pace.left("run", 100, 8760) == ""
    now = 500
    assert pace.left("run", 101, 8760) == ""
    now = 510
    assert pace.left("run", 111, 8760) == ", about 2 h 24 min left"  # 8,649 steps at one a second
    assert pace.left("run", 111, 141) == ", about 30 s left"
