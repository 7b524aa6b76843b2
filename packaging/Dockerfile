# Adds nzbox to an NZBGet image. Run this in the unpacked archive:
#
#   DOCKER_BUILDKIT=1 docker build --build-arg BASE=lscr.io/linuxserver/nzbget --tag nzbget-with-nzbox .
ARG BASE=nzbgetcom/nzbget
FROM ${BASE}

RUN --mount=target=/tmp/archive \
    /tmp/archive/bin/nzbox setup app /opt/nzbox && ln -s /opt/nzbox/bin/nzbox /usr/local/bin/nzbox
ENV NZBOX_CONFIG=/config/nzbget.conf
