"""One file or package for each command, which has it as `command`. None imports another."""
