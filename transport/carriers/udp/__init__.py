"""The UDP carrier, without I/O: handshake, integrity, and following a peer that moves."""
