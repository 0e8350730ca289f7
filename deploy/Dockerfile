# From the top of the checkout: docker build -f deploy/Dockerfile -t stationd .
FROM python:3.11-slim-bookworm AS build
COPY . /source
RUN python -m venv /opt/stationd && /opt/stationd/bin/pip install --no-cache-dir /source

FROM python:3.11-slim-bookworm
COPY --from=build /opt/stationd /opt/stationd
COPY deploy/backup.py /usr/local/bin/stationd-backup
RUN install -d -o 1000 -g 1000 /data
ENV PATH=/opt/stationd/bin:$PATH
USER 1000:1000
# The site or feeder file, and `state` beside it.
WORKDIR /data
ENTRYPOINT ["stationd"]
CMD ["run", "site.toml"]
