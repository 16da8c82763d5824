"""The files that users bring: how text is read, and who else can read a secret."""
