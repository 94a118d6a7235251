# Build from the top of the checkout: docker build -f deploy/Dockerfile -t streamer .

FROM python:3.12-slim AS build
WORKDIR /source
COPY pyproject.toml constraints.txt README.md ./
COPY streamer streamer
COPY daq_sim daq_sim
RUN python -m venv /opt/streamer \
    && /opt/streamer/bin/pip install --no-cache-dir --constraint constraints.txt '.[notify]'

FROM python:3.12-slim
COPY --from=build /opt/streamer /opt/streamer
RUN useradd --uid 10001 --user-group --no-create-home --shell /usr/sbin/nologin streamer \
    && install -d -o streamer -g streamer /var/lib/streamer /var/cache/streamer
ENV PATH=/opt/streamer/bin:$PATH \
    NUMBA_CACHE_DIR=/var/cache/streamer \
    OPENBLAS_NUM_THREADS=1 \
    PYTHONUNBUFFERED=1
USER 10001:10001
# Compiled here, the fit is ready at once on the same kind of processor.
RUN python -c "from streamer.channel.warm_up import warm_up; warm_up()"
VOLUME /var/lib/streamer
ENTRYPOINT ["streamer"]
CMD ["run", "--config", "/etc/streamer/streamer.toml", "--data-dir", "/var/lib/streamer"]
