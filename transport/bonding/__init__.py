"""Ties a carrier's connections into sessions, without I/O.

Each path is a connection of its own, a *leg*, with its own handshake, keys and packet numbers. So
every path proves the key and its address as the first one does, and no two can share a nonce. A
session that is not bonded is a bond of one leg.
"""
