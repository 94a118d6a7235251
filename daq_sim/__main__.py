"""`python -m daq_sim` is `daq-sim`."""

from daq_sim.cli import main

main()
