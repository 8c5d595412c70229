"""The experiment, its analysis, figures and the command line. The top layer."""
