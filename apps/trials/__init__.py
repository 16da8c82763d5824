"""The test stream, and a trial of it through injectors in one process."""
