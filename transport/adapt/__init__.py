"""Adapting to the link, without I/O.

The receiver's `observer` sends feedback and asks for what it lacks. At the sender, `policy` turns
feedback into a setting, and `control` applies it and answers the requests.
"""
