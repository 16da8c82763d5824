"""ffmpeg, as a source of real video and as its judge."""

import subprocess

FFMPEG = ["ffmpeg", "-nostdin", "-v", "error"]


def decode_errors(stream):
    command = [*FFMPEG, "-v", "warning", "-f", "mpegts", "-i", "-", "-f", "null", "-"]
    return subprocess.run(command, input=stream, capture_output=True, timeout=60).stderr
