"""A GNU Radio flowgraph that repeats a ramp on each channel. It runs under the system's Python.

Arguments: the number of channels and the length of the ramp. It prints its address, and ends when
its standard input is closed.
"""

import sys

from gnuradio import blocks, gr, zeromq

count, length = map(int, sys.argv[1:])
graph = gr.top_block()
vectors = blocks.streams_to_vector(gr.sizeof_float, count)
for channel in range(count):
    ramp = [1000 * channel + step / 4 for step in range(length)]
    graph.connect(blocks.vector_source_f(ramp, repeat=True), (vectors, channel))
sink = zeromq.pub_sink(gr.sizeof_float, count, "tcp://127.0.0.1:*", pass_tags=False)
graph.connect(vectors, blocks.throttle(gr.sizeof_float * count, 20_000), sink)
graph.start()
print(sink.last_endpoint().rstrip("\0"), flush=True)
sys.stdin.read()
graph.stop()
graph.wait()
