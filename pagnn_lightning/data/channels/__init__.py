"""The data of a MU-MISO link: sources of channels, their sounding, and the two data modules."""
