"""Tries a code on a link: live with the test stream, or as a prediction in virtual time."""
