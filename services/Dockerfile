# From the repository's root: docker build -f services/Dockerfile -t streamion:0.2.0 .
# The base may be any Debian image with Python 3.11 or later and its venv module.
ARG BASE=docker.io/library/python:3.11-slim-bookworm

FROM $BASE AS build
COPY . /src
RUN python3 -m venv /opt/streamion && /opt/streamion/bin/pip install --no-cache-dir /src

FROM $BASE
RUN groupadd --gid 10001 streamion \
    && useradd --uid 10001 --gid 10001 --no-create-home --home-dir /tmp --shell /usr/sbin/nologin streamion \
    && install -d -o 10001 -g 10001 /var/lib/streamion
COPY --from=build /opt/streamion /opt/streamion

# The root may be read-only: all that is written goes under /var/lib/streamion and /tmp.
ENV PATH=/opt/streamion/bin:$PATH \
    STREAMION_CACHE=/var/lib/streamion/cache \
    MPLCONFIGDIR=/tmp/matplotlib \
    TMPDIR=/tmp \
    PYTHONDONTWRITEBYTECODE=1
USER 10001:10001
WORKDIR /var/lib/streamion
VOLUME /var/lib/streamion
EXPOSE 8080 2102
ENTRYPOINT ["streamion"]
CMD ["run", "--config=/etc/streamion/streamion.toml", "--out=/var/lib/streamion/out", "--http=0.0.0.0:8080"]
