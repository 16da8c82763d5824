"""The tutorial's two bonded links, run from its own text on a machine of its own."""

import shlex

from support.docs import blocks
from support.namespaces import Machine, needs_root
from support.tools import ROOT, tool

pytestmark = needs_root


def test_video_too_wide_for_the_second_link_misses_as_narrow(tmp_path):
    tool("ffmpeg")
    text = (ROOT / "docs/tutorial.md").read_text().split("between two machines")[0]
    _, server, first, _, second, bonded = blocks("sh", text)
    assert "`-b:v 3M` in place of `-b:v 1M`" in text
    # The first outage falls into the seconds in which a pipe waits for room, so take two.
    two_outages = bonded.replace("-b:v 1M", "-b:v 3M").replace("-t 20", "-t 12")
    encoder, client = two_outages.strip().split(" | midaslink ")

    with Machine("laptop", tmp_path) as laptop:
        for line in server, first, second:
            laptop.start(tool("midaslink"), *shlex.split(line)[1:]).listening()
        # With exec, ending this process ends the client, and so ffmpeg.
        pipeline = f"exec {shlex.quote(tool('midaslink'))} {client} --json < <({encoder})"
        results = laptop.start("bash", "-c", pipeline).finish(stop=None)["results"]

    [sent] = [each for each in results if each["direction"] == "to"]
    assert sent["causes"]["narrow"]
    assert sent["missed"] < sent["sent"] / 2
    assert [path["share"] > 0.02 for path in sent["paths"]] == [True, True]
