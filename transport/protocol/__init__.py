"""Session logic for every carrier, without I/O: packets and the time go in and come out."""
