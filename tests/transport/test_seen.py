"""The window of packet numbers that have been seen."""

from hypothesis import given
from hypothesis import strategies as st

from midaslink.transport.connection.path.ack_tracker import DEPTH, Seen


@given(st.lists(st.tuples(st.integers(-DEPTH - 5, 2 * DEPTH) | st.integers(-5, 5), st.booleans())))
def test_the_window_is_a_set_of_the_latest_numbers(steps):
    seen, model, newest = Seen(), set(), 0
    for step, is_run in steps:
        number = max(newest + step, 0)
        assert (number in seen) == (number in model or number <= newest - DEPTH)
        if number not in seen:
            count = 3 if is_run and number > newest else 1
            seen.add(number, count)
            model.update(range(number, number + count))
            newest = max(model)
