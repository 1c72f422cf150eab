# Your project, on top of the image that Dockerfile makes. From the project's folder:
#   docker build -f RENNALA/deploy/project.Dockerfile -t NAME .
ARG IMAGE=rennala

# Keys, runs and environments stay out, whatever the project's .dockerignore says.
FROM ${IMAGE} AS files
USER 0
COPY . /project
WORKDIR /project
RUN rm -rf runs .git .env \
    && find . -name '*.key' -type f -delete \
    && for file in */pyvenv.cfg .*/pyvenv.cfg; do [ ! -e "$file" ] || rm -r "${file%/*}"; done \
    && chmod -R a+rX . && mkdir --mode=1777 runs && touch requirements.txt \
    && mkdir /requirements && cp -r requirements* /requirements \
    && find . -name '*.whl' -exec cp --parents {} /requirements \;

# Compose stops here, and mounts the folder. Only a change to the requirements builds this again.
FROM ${IMAGE} AS packages
ARG PIP_NO_INDEX=0
ARG PIP_FIND_LINKS=""
USER 0
COPY --from=files /requirements /requirements
RUN cd /requirements && pip install --no-cache-dir --requirement requirements.txt
USER 1000
WORKDIR /project

FROM packages
COPY --from=files --chown=1000 /project /project
