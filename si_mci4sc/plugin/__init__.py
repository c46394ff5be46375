"""The parts that SpikeInterface sees."""
