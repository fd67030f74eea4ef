ARG BASE=python:3.11-slim-bookworm
FROM ${BASE}

# The root file system is read-only in a cluster, so all bytecode is compiled here. The official
# Python images ship their standard library without any.
ARG COMPILE="python3 -m compileall -q -j0 --invalidation-mode unchecked-hash"
ARG INSTALL="pip install --quiet --disable-pip-version-check --no-cache-dir --no-compile"

RUN apt-get update -qq \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends nftables tzdata \
    && rm -rf /var/lib/apt/lists/* \
    && echo 'gatepass:x:65532:' >>/etc/group \
    && echo 'gatepass:x:65532:65532::/nonexistent:/usr/sbin/nologin' >>/etc/passwd \
    && $COMPILE -x '/(tests?|site-packages)/' \
        "$(python3 -c 'import sysconfig; print(sysconfig.get_path("stdlib"))')" \
    && python3 -m venv /opt/gatepass
ENV PATH=/opt/gatepass/bin:$PATH

COPY requirements/run.lock /opt/gatepass/run.lock
RUN $INSTALL --require-hashes --requirement /opt/gatepass/run.lock && $COMPILE /opt/gatepass/lib

# Only the steps from here on depend on the source.
COPY . /usr/src/gatepass
RUN $INSTALL --no-index --no-deps --no-build-isolation /usr/src/gatepass \
    && $COMPILE /opt/gatepass/lib/python*/site-packages/gatepass* \
    && rm -rf /usr/src/gatepass

USER 65532:65532
ENTRYPOINT ["gatepass"]
