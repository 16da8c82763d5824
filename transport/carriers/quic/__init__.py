"""The QUIC carrier, without I/O: a session in the DATAGRAM frames of RFC 9221, on aioquic."""
