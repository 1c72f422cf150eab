# From the repository's root:  docker build -f deploy/Dockerfile -t rennala .
# BASE needs Python 3.11 or newer, as python3, with venv. EXTRAS="[torch]" adds PyTorch.
ARG BASE=python:3.11-slim

FROM ${BASE} AS build
ARG EXTRAS=""
# For a build with no network, mount a folder of wheels and set these two.
ARG PIP_NO_INDEX=0
ARG PIP_FIND_LINKS=""
COPY . /source
RUN python3 -m venv /opt/rennala \
    && /opt/rennala/bin/pip install --no-cache-dir "/source${EXTRAS}" \
    && /opt/rennala/bin/pip uninstall --yes pip setuptools \
    && rm -rf /opt/rennala/lib/python*/site-packages/scipy/*/tests \
        /opt/rennala/lib/python*/site-packages/sklearn/*/tests

FROM ${BASE}
COPY --from=build /opt/rennala /opt/rennala
# Any user may write here, so that the container can run as whoever owns the keys.
RUN mkdir --mode=1777 /runs
ENV PATH=/opt/rennala/bin:${PATH} HOME=/tmp
USER 1000
WORKDIR /runs
EXPOSE 7070
ENTRYPOINT ["rennala"]
