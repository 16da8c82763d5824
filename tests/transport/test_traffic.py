from itertools import islice, pairwise, takewhile
from statistics import mean, stdev

import pytest
from hypothesis import given
from hypothesis import strategies as st

from midaslink.apps.trials.traffic import first, shaped, steady, video
from midaslink.fec import ConfigError


def some(departures, count=600):
    return list(islice(departures, count))


def test_a_steady_stream_is_one_message_at_a_time():
    assert some(steady(8000, 250), 3) == [(0, 1), (0.25, 1), (0.5, 1)]
    assert some(shaped(0.25), 3) == [(0, 1), (0.25, 1), (0.5, 1)]


def test_video_has_keyframes_of_four_times_the_mean_and_frames_that_vary():
    times, sizes = zip(*some(video(24e6, 1000)), strict=True)
    assert times == pytest.approx([frame / 30 for frame in range(600)])
    assert sizes[::60] == pytest.approx([400] * 10, abs=1)
    others = [size for frame, size in enumerate(sizes) if frame % 60]
    assert 0.25 < stdev(others) / mean(others) < 0.45


def test_a_count_of_messages_may_end_inside_a_frame():
    assert list(first(7, [(0, 5), (1, 5), (2, 5)])) == [(0, 5), (1, 2)]


def test_a_seed_fixes_the_frames():
    assert some(video(3e6, 1316, seed=4)) == some(video(3e6, 1316, seed=4))
    assert some(video(3e6, 1316, seed=4)) != some(video(3e6, 1316, seed=5))


@given(st.floats(1e4, 1e8), st.integers(100, 9000), st.integers(1, 120), st.integers(1, 90))
def test_any_video_meets_its_rate_over_whole_groups(rate, size, fps, group):
    seconds = 5 * group / fps
    frames = video(rate, size, fps, keyframe_every=group / fps)
    sent = list(takewhile(lambda frame: frame[0] < seconds - 1e-9, frames))
    assert sum(count for _, count in sent) == pytest.approx(rate * seconds / 8 / size, abs=0.51)
    assert all(count > 0 for _, count in sent)
    assert all(early[0] < late[0] for early, late in pairwise(sent))


def test_given_sizes_are_scaled_to_the_rate_and_repeat():
    frames = video(32_000, 100, fps=10, frame_sizes=[9000, 0, 3000])
    assert some(frames, 3) == [(0, 9), (0.2, 3), (0.3, 9)]


@pytest.mark.parametrize(
    ("wrong", "cause"),
    [
        ({"rate": 0}, "above zero"),
        ({"size": 0}, "above zero"),
        ({"fps": 0}, "frames a second"),
        ({"keyframe_every": 1e9}, "frames apart"),
        ({"frame_sizes": []}, "frame sizes"),
        ({"frame_sizes": [5, -1]}, "frame sizes"),
    ],
)
def test_a_mistake_raises_before_the_first_frame(wrong, cause):
    with pytest.raises(ConfigError, match=cause):
        video(**{"rate": 1e6, "size": 1000} | wrong)
