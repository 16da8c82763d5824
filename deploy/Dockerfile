FROM python:3.12.8-bookworm AS build
WORKDIR /src
COPY pyproject.toml setup.py MANIFEST.in README.md LICENSE ./
COPY fec fec
COPY transport transport
COPY apps apps
RUN python -m venv /opt/midaslink && /opt/midaslink/bin/pip install --no-cache-dir .
# The build would go on without the C extensions; an image must not.
RUN /opt/midaslink/bin/python -c "import midaslink.fec.kernel._native, midaslink.transport.native._native"

FROM python:3.12.8-slim-bookworm
RUN useradd --uid 10001 --no-create-home midaslink && install -d -o midaslink /keys
COPY --from=build /opt/midaslink /opt/midaslink
ENV PATH=/opt/midaslink/bin:$PATH
USER 10001
ENTRYPOINT ["midaslink"]
