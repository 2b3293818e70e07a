# NOT BUILT by the tests. From the project's folder:
#   docker build -f deploy/Dockerfile -t mikado .
# docs/deployment.md shows how to run it.

FROM python:3.11-slim AS build
WORKDIR /source
COPY pyproject.toml README.md ./
COPY common common
COPY server server
COPY client client
RUN python -m venv /opt/mikado && /opt/mikado/bin/pip install --no-cache-dir .

FROM python:3.11-slim
COPY --from=build /opt/mikado /opt/mikado
RUN useradd --uid 10001 mikado && install -d -o mikado -g mikado /var/lib/mikado
USER mikado
# Kernels are compiled for the processor that runs them, so the caches live in the volume.
ENV PATH=/opt/mikado/bin:$PATH \
    MIKADO_STATE=/var/lib/mikado \
    MIKADO_CACHE=/var/lib/mikado/cache \
    NUMBA_CACHE_DIR=/var/lib/mikado/cache/numba
VOLUME /var/lib/mikado
WORKDIR /var/lib/mikado
HEALTHCHECK --interval=30s --timeout=20s --start-period=10m CMD ["mikado", "status"]
ENTRYPOINT ["mikado"]
CMD ["serve", "/etc/mikado/mikado.toml"]
