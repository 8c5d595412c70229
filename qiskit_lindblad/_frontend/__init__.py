"""The experiment, its jobs, its analysis and the command line. The top layer."""
