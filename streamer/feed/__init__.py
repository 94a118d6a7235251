"""The ZeroMQ feed and its formats, and the replay of a recording."""
